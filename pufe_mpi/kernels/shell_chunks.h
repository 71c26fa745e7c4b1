/* Atom-centred functions R(r) Y_lm(u), u = d / r, and their derivatives, on a chunk of points, for one Real.
 *
 * The harmonics come from one table, dS_lm/du_j = sum of c S_(l-1)m', for the solid harmonics S;
 * Euler's theorem, l S_lm = u . grad S_lm, then gives the values.
 */
#define Site NAMED(Site)
#define VECTORS (CHUNK / LANES)

typedef struct {
    Vector r[VECTORS], inverse[VECTORS], u[3][VECTORS], scale[VECTORS];
    Vector s[HARMONICS][VECTORS], ds[HARMONICS][3][VECTORS];
    int count, order; /* of vectors; the harmonics are filled up to this l, or -1 until the points are located */
} __attribute__((aligned(32))) Site;

static inline void NAMED(open_site)(Site *site, const Chunk *chunk) {
    site->count = chunk->count / LANES;
    for (int p = 0; p < chunk->count; p++) ((Real *)site->scale)[p] = chunk->scale[p];
    for (int p = 0; p < chunk->count; p++) ((Real *)site->s[0])[p] = 0.28209479177387814;
}

/* Leave d in `u` and r² in `r`, and return the least r². The offset gives a point on the centre a direction. */
static inline Real NAMED(approach)(Site *site, const Chunk *chunk, const double *centre) {
    Real nearest = 1e30, *x = (Real *)site->u[0], *y = (Real *)site->u[1], *z = (Real *)site->u[2];
    const double a = centre[0], b = centre[1], c = centre[2];
    const int count = chunk->count & ~7;
#pragma omp simd reduction(min : nearest)
    for (int p = 0; p < count; p++) {
        x[p] = chunk->points[0][p] - a, y[p] = chunk->points[1][p] - b, z[p] = chunk->points[2][p] - c + 1e-11;
        const Real r2 = ((Real *)site->r)[p] = x[p] * x[p] + y[p] * y[p] + z[p] * z[p];
        nearest = r2 < nearest ? r2 : nearest;
    }
    site->order = -1;
    return nearest;
}

static inline void NAMED(raise_order)(Site *site, const Table *table, int order, int slopes) {
    if (site->order < 0) {
        Real *r = (Real *)site->r;
        for (int p = 0; p < site->count * LANES; p++) r[p] = sizeof(Real) == 8 ? sqrt(r[p]) : sqrtf(r[p]);
        EACH(p) {
            const Vector inverse = site->inverse[p] = 1 / site->r[p];
            UNROLLED for (int j = 0; j < 3; j++) site->u[j][p] *= inverse;
        }
        site->order = 0;
    }
    for (int l = site->order + 1; l <= order; site->order = l++)
        for (int m = l * l; m < (l + 1) * (l + 1); m++) {
            const Vector *from[6];
            Real factor[6], share = 1.0 / l;
            UNROLLED for (int t = 0; t < 6; t++)
                from[t] = site->s[table->terms[6 * m + t]], factor[t] = table->factors[6 * m + t];
            EACH(p) {
                Vector sum = {0};
                UNROLLED for (int j = 0; j < 3; j++) {
                    const Vector slope = factor[2 * j] * from[2 * j][p] + factor[2 * j + 1] * from[2 * j + 1][p];
                    if (slopes) site->ds[m][j][p] = slope;
                    sum += site->u[j][p] * slope;
                }
                site->s[m][p] = share * sum;
            }
        }
}

/* R and its first `derivatives` derivatives, times the scale. */
static inline void NAMED(radial)(const Table *table, const int64_t *shell, const Site *site, int derivatives,
                                 Vector out[3][VECTORS]) {
    const Real *cubics = table->NAMED(cubics) + 4 * shell[1], *r = (const Real *)site->r;
    const Real per_bohr = 1 / table->step;
    const int32_t last = shell[2];
    int32_t intervals[CHUNK];
    Vector fractions[VECTORS];
    for (int p = 0, count = site->count * LANES; p < count; p++) {
        const int32_t i = r[p] * per_bohr;
        ((Real *)fractions)[p] = r[p] * per_bohr - i, intervals[p] = 4 * (i < last ? i : last);
    }
    EACH(p) {
        Vector c[4], t = fractions[p], scale = site->scale[p];
        NAMED(coefficients)(cubics, intervals + p * LANES, c);
        out[0][p] = (c[0] + t * (c[1] + t * (c[2] + t * c[3]))) * scale;
        if (derivatives > 0) out[1][p] = (c[1] + t * (2 * c[2] + 3 * t * c[3])) * (scale * per_bohr);
        if (derivatives > 1) out[2][p] = (2 * c[2] + 6 * t * c[3]) * (scale * (per_bohr * per_bohr));
    }
}

/* The 1 / r of second derivatives. For l = 1 it multiplies terms that cancel at the centre, and leave only rounding. */
static inline void NAMED(last_inverse)(const Site *site, int l, Vector out[VECTORS]) {
    const Real *inverse = (const Real *)site->inverse, most = l != 1 ? 1e30 : sizeof(Real) == 8 ? 1e7 : 1e3;
    for (int p = 0, count = site->count * LANES; p < count; p++) ((Real *)out)[p] = inverse[p] < most ? inverse[p] : 0;
}

static inline void NAMED(tabulate_shell)(const Table *table, const int64_t *shell, Site *site, int kind, int add,
                                         Vector *restrict out, int64_t part) {
    const int l = shell[0];
    const Real order = l;
    Vector f[3][VECTORS];
    NAMED(raise_order)(site, table, l, kind & GRADIENTS);
    NAMED(radial)(table, shell, site, kind == LAPLACIANS ? 2 : kind != VALUES, f);
    if (kind & GRADIENTS) EACH(p) f[2][p] = f[0][p] * site->inverse[p], f[1][p] -= order * f[2][p];
    if (kind == LAPLACIANS) {
        Vector last[VECTORS];
        NAMED(last_inverse)(site, l, last);
        EACH(p) f[0][p] = f[2][p] + (2 * f[1][p] - order * (order + 1) * f[0][p] * site->inverse[p]) * last[p];
    }
    for (int m = l * l; m < (l + 1) * (l + 1); m++, out += VECTORS) EACH(p) {
        Vector parts[4] = {f[0][p] * site->s[m][p]};
        UNROLLED for (int j = 0; j < 3; j++) if (kind & GRADIENTS) {
            parts[1 + j] = f[1][p] * site->s[m][p] * site->u[j][p];
            if (l) parts[1 + j] += f[2][p] * site->ds[m][j][p];
        }
        UNROLLED for (int c = 0; c < 4; c++) if (!c || kind & GRADIENTS) {
            if (add) parts[c] += out[c * part + p];
            out[c * part + p] = parts[c];
        }
    }
}

VECTORISED void NAMED(tabulate_chunk)(const Shells *shells, const Chunk *chunk, int kind, int add, Real *out) {
    const Table *table = shells->table;
    const int64_t part = shells->rows * VECTORS;
    Site site;
    Real distance2 = 0;
    NAMED(open_site)(&site, chunk);
    for (const int64_t *item = shells->items; item < shells->items + 3 * shells->count; item += 3) {
        const int64_t *shell = table->shells + 3 * item[1];
        Vector *own = (Vector *)out + item[2] * VECTORS;
        if (item == shells->items || item[0] != item[-3])
            distance2 = NAMED(approach)(&site, chunk, shells->centres + 3 * item[0]);
        if (!reaches(table, item[1], distance2))
            for (int c = 0; !add && c < (kind & GRADIENTS ? 4 : 1); c++)
                memset(own + c * part, 0, (2 * shell[0] + 1) * CHUNK * sizeof(Real));
        else if (kind & GRADIENTS)
            NAMED(tabulate_shell)(table, shell, &site, GRADIENTS, add, own, part);
        else if (kind == VALUES)
            NAMED(tabulate_shell)(table, shell, &site, VALUES, add, own, part);
        else
            NAMED(tabulate_shell)(table, shell, &site, LAPLACIANS, add, own, part);
    }
}

/* Add Σ_m b_m . Hessian(S_lm) times `factor`: Σ_m b_m . grad(S_lm) is a sum of the harmonics of order l - 1. */
static inline void NAMED(bend_harmonics)(const Table *table, int l, const Site *site, const Vector *b, int64_t part,
                                         const Vector *factor, Vector pull[3][VECTORS]) {
    Vector lower[2 * MAX_L][VECTORS];
    const int first = (l - 1) * (l - 1);
    memset(lower, 0, (2 * l - 1) * sizeof lower[0]);
    for (int t = 0; t < 6 * (2 * l + 1); t++) {
        const Real weight = table->factors[6 * l * l + t];
        const Vector *from = b + t / 2 % 3 * part + t / 6 * VECTORS;
        Vector *to = lower[table->terms[6 * l * l + t] - first];
        if (weight) EACH(p) to[p] += weight * from[p];
    }
    EACH(p) {
        Vector sum[3] = {0};
        for (int m = 0; m < 2 * l - 1; m++)
            UNROLLED for (int j = 0; j < 3; j++) sum[j] += lower[m][p] * site->ds[first + m][j][p];
        UNROLLED for (int j = 0; j < 3; j++) pull[j][p] += factor[p] * site->inverse[p] * sum[j];
    }
}

/* One shell's part of pull = Σ_m a_m grad(Psi_m) + Hessian(Psi_m) b_m, at each point; b follows a by `part`. */
static inline void NAMED(pull_of_shell)(const Table *table, const int64_t *shell, Site *site, int sloped,
                                        const Vector *a, int64_t part, Vector pull[3][VECTORS]) {
    const int l = shell[0];
    const Real order = l;
    Vector f[3][VECTORS], last[VECTORS];
    NAMED(raise_order)(site, table, l, 1), NAMED(last_inverse)(site, l, last);
    NAMED(radial)(table, shell, site, 1 + sloped, f);
    EACH(p) {
        const Vector inverse = last[p], over_r = f[0][p] * site->inverse[p], slope = f[1][p] - order * over_r;
        const Vector bend = slope * inverse, u[3] = {site->u[0][p], site->u[1][p], site->u[2][p]};
        Vector a_s = {0}, b_ds = {0}, b_s[3] = {0}, across[3] = {0};
        for (int m = 0; m <= 2 * l; m++) {
            const Vector *own = a + m * VECTORS + p, s = site->s[l * l + m][p];
            Vector weight = over_r * *own;
            a_s += *own * s;
            if (sloped) {
                UNROLLED for (int j = 0; j < 3; j++) b_s[j] += own[(1 + j) * part] * s;
                weight += bend * (u[0] * own[part] + u[1] * own[2 * part] + u[2] * own[3 * part]);
            }
            UNROLLED for (int j = 0; j < 3; j++) if (l) {
                across[j] += weight * site->ds[l * l + m][j][p];
                if (sloped) b_ds += own[(1 + j) * part] * site->ds[l * l + m][j][p];
            }
        }
        Vector along = slope * a_s;
        if (sloped) {
            const Vector curve = f[2][p] + (order * (order + 2) * over_r - (2 * order + 1) * f[1][p]) * inverse;
            along += curve * (u[0] * b_s[0] + u[1] * b_s[1] + u[2] * b_s[2]) + bend * b_ds;
            UNROLLED for (int j = 0; j < 3; j++) across[j] += bend * b_s[j];
        }
        UNROLLED for (int j = 0; j < 3; j++) pull[j][p] += along * u[j] + across[j];
        f[0][p] = over_r;
    }
    if (sloped && l > 1) NAMED(bend_harmonics)(table, l, site, a + part, part, f[0], pull);
}

VECTORISED void NAMED(differentiate_chunk)(const Shells *shells, const Chunk *chunk, int kind, const Real *factors,
                                           double *by_site, double *virial) {
    const Table *table = shells->table;
    Site space, *site = &space;
    Vector pull[3][VECTORS], moments[9] = {0};
    NAMED(open_site)(site, chunk);
    for (const int64_t *item = shells->items, *end = item + 3 * shells->count; item < end;) {
        const int64_t index = item[0], part = shells->rows * VECTORS;
        const Real distance2 = NAMED(approach)(site, chunk, shells->centres + 3 * index);
        for (; item < end && item[0] == index; item += 3) {
            const Vector *own = (const Vector *)factors + item[2] * VECTORS;
            if (!reaches(table, item[1], distance2)) continue;
            if (site->order < 0) memset(pull, 0, sizeof pull);
            if (kind & GRADIENTS)
                NAMED(pull_of_shell)(table, table->shells + 3 * item[1], site, 1, own, part, pull);
            else
                NAMED(pull_of_shell)(table, table->shells + 3 * item[1], site, 0, own, part, pull);
        }
        for (int i = 0; site->order >= 0 && i < 3; i++) {
            Vector total = {0}, moment[3] = {0};
            EACH(p) {
                total += pull[i][p];
                UNROLLED for (int j = 0; j < 3; j++) moment[j] += pull[i][p] * site->r[p] * site->u[j][p];
            }
            UNROLLED for (int j = 0; j < 3; j++) moments[3 * i + j] += moment[j];
            by_site[3 * index + i] += NAMED(sum_of_lanes)(&total);
        }
    }
    for (int i = 0; i < 9; i++) virial[i] += NAMED(sum_of_lanes)(moments + i);
}
