/* Atom-centred functions R(r) Y_lm(u), u = d / r, and their derivatives, on batches of points.
 *
 * The harmonics come from one table, dS_lm/du_j = sum of c S_(l-1)m', for the solid harmonics S;
 * Euler's theorem, l S_lm = u . grad S_lm, then gives the values.
 */
#include <math.h>

#include "shells.h"

#define MAX_L 6
#define HARMONICS ((MAX_L + 1) * (MAX_L + 1))
#define EACH(p) for (int p = 0; p < n; p++)

typedef struct {
    double r[CHUNK], inverse[CHUNK], u[3][CHUNK];
    double s[HARMONICS][CHUNK], ds[HARMONICS][3][CHUNK];
    int order; /* the harmonics are filled up to this l; -1 until the points are located */
} Site;

static inline void locate(Site *site, const double *points, int64_t stride, int n, const double *centre) {
    EACH(p) {
        /* The offset gives a direction to a point that lies on the centre. */
        double x = points[p] - centre[0], y = points[stride + p] - centre[1];
        double z = points[2 * stride + p] - centre[2] + 1e-11;
        double r = sqrt(x * x + y * y + z * z), inverse = 1 / r;
        site->r[p] = r, site->inverse[p] = inverse;
        site->u[0][p] = x * inverse, site->u[1][p] = y * inverse, site->u[2][p] = z * inverse;
        site->s[0][p] = 0.28209479177387814;
    }
    for (int p = n; p % 4; p++) site->r[p] = 0;
    site->order = 0;
}

static inline void raise_order(Site *site, const Table *table, int n, int order) {
    for (int l = site->order + 1; l <= order; l++) {
        memset(site->ds[l * l], 0, (2 * l + 1) * sizeof site->ds[0]);
        for (int64_t t = table->term_ends[l - 1]; t < table->term_ends[l]; t++) {
            double *restrict to = site->ds[table->terms[3 * t]][table->terms[3 * t + 1]];
            const double *restrict from = site->s[table->terms[3 * t + 2]], factor = table->factors[t];
            EACH(p) to[p] += factor * from[p];
        }
        const double share = 1.0 / l;
        for (int m = l * l; m < (l + 1) * (l + 1); m++)
            EACH(p) site->s[m][p] = share * (site->u[0][p] * site->ds[m][0][p] + site->u[1][p] * site->ds[m][1][p] +
                                             site->u[2][p] * site->ds[m][2][p]);
        site->order = l;
    }
}

/* R and its first `derivatives` derivatives. */
static inline void radial(const Table *table, const int64_t *shell, const Site *site, int n, int derivatives,
                          double out[3][CHUNK]) {
    const double *cubics = table->cubics + 4 * shell[1], scale = 1 / table->step;
    const int last = (int)shell[2];
    for (int p = 0; p < n; p += 4) {
        const Four x = *(const Four *)(site->r + p) * scale;
        const FourInts i = __builtin_convertvector(x, FourInts);
        const Four t = x - __builtin_convertvector(i, Four);
        Four c[4];
        UNROLLED for (int j = 0; j < 4; j++) c[j] = ((const Four *)cubics)[i[j] < last ? i[j] : last];
        transpose(c);
        *(Four *)(out[0] + p) = c[0] + t * (c[1] + t * (c[2] + t * c[3]));
        if (derivatives > 0) *(Four *)(out[1] + p) = (c[1] + t * (2 * c[2] + 3 * t * c[3])) * scale;
        if (derivatives > 1) *(Four *)(out[2] + p) = (2 * c[2] + 6 * t * c[3]) * (scale * scale);
    }
}

/* Add each item (site, shell, first row), times `scale`, to values (rows, size) and gradients (3, rows, size).
 * Items of one site are adjacent. `gradients` may be null; then, with `laplacian`, the values are of the Laplacian. */
VECTORISED void tabulate(const Table *table, const double *points, const double *scale, int64_t size,
                         const double *centres, const int64_t *items, int64_t count, int64_t rows, double *values,
                         double *gradients, int64_t laplacian) {
    Site site;
    double f[3][CHUNK], distance2 = 0;
    for (int64_t start = 0; start < size; start += CHUNK) {
        const int n = size - start < CHUNK ? size - start : CHUNK;
        for (const int64_t *item = items; item < items + 3 * count; item += 3) {
            const double *centre = centres + 3 * item[0];
            if (item == items || item[0] != item[-3])
                distance2 = nearest2(points + start, size, n, centre), site.order = -1;
            if (!reaches(table, item[1], distance2)) continue;
            if (site.order < 0) locate(&site, points + start, size, n, centre);
            const int64_t *shell = table->shells + 3 * item[1];
            const int l = shell[0];
            raise_order(&site, table, n, l);
            if (gradients) {
                radial(table, shell, &site, n, 1, f);
                EACH(p) {
                    f[2][p] = f[0][p] * site.inverse[p] * scale[start + p];
                    f[1][p] = f[1][p] * scale[start + p] - l * f[2][p];
                }
            } else if (laplacian) {
                radial(table, shell, &site, n, 2, f);
                EACH(p) f[0][p] = f[2][p] + (2 * f[1][p] - l * (l + 1) * f[0][p] * site.inverse[p]) * site.inverse[p];
            } else
                radial(table, shell, &site, n, 0, f);
            EACH(p) f[0][p] *= scale[start + p];
            for (int m = 0; m <= 2 * l; m++) {
                const double *restrict s = site.s[l * l + m];
                double *restrict value = values + (item[2] + m) * size + start;
                EACH(p) value[p] += f[0][p] * s[p];
                for (int j = 0; gradients && j < 3; j++) {
                    double *restrict slope = gradients + (j * rows + item[2] + m) * size + start;
                    if (l)
                        EACH(p) slope[p] += f[1][p] * site.u[j][p] * s[p] + f[2][p] * site.ds[l * l + m][j][p];
                    else
                        EACH(p) slope[p] += f[1][p] * site.u[j][p] * s[p];
                }
            }
        }
    }
}

/* One shell's part of pull = sum over m of a_m grad(Psi_m) + Hessian(Psi_m) b_m, at each point. */
static inline void pull_of_shell(const Table *table, const int64_t *shell, const Site *site, int n, const double *a,
                                 const double *b, int64_t size, int64_t rows, double pull[3][CHUNK]) {
    const int l = shell[0];
    double f[3][CHUNK], along[CHUNK], bend[CHUNK], ub[CHUNK], lower[2 * MAX_L][CHUNK];
    radial(table, shell, site, n, 2, f);
    EACH(p) {
        const double inverse = site->inverse[p], over_r = f[0][p] * inverse;
        f[2][p] += (l * (l + 2) * over_r - (2 * l + 1) * f[1][p]) * inverse;
        f[1][p] -= l * over_r;
        f[0][p] = over_r;
        bend[p] = f[1][p] * inverse;
        along[p] = ub[p] = 0;
    }
    for (int m = 0; m <= 2 * l; m++) {
        const double *restrict s = site->s[l * l + m], *restrict am = a + m * size;
        if (b) {
            const double *restrict bm = b + m * size;
            const int64_t axis = rows * size;
            EACH(p) ub[p] = site->u[0][p] * bm[p] + site->u[1][p] * bm[axis + p] + site->u[2][p] * bm[2 * axis + p];
            for (int j = 0; j < 3; j++) EACH(p) pull[j][p] += bend[p] * s[p] * bm[j * axis + p];
        }
        EACH(p) along[p] += (f[1][p] * am[p] + f[2][p] * ub[p]) * s[p];
        for (int j = 0; l && j < 3; j++)
            EACH(p) pull[j][p] += (f[0][p] * am[p] + bend[p] * ub[p]) * site->ds[l * l + m][j][p];
    }
    if (b && l) {
        /* sum over m of b_m . grad(S_lm) = sum over m' of lower_m' S_(l-1)m' */
        const int first = (l - 1) * (l - 1);
        memset(lower, 0, (2 * l - 1) * sizeof lower[0]);
        for (int64_t t = table->term_ends[l - 1]; t < table->term_ends[l]; t++) {
            const int64_t *term = table->terms + 3 * t;
            const double *restrict from = b + (term[1] * rows + term[0] - l * l) * size, factor = table->factors[t];
            EACH(p) lower[term[2] - first][p] += factor * from[p];
        }
        for (int m = 0; m < 2 * l - 1; m++) {
            EACH(p) along[p] += bend[p] * lower[m][p] * site->s[first + m][p];
            for (int j = 0; l > 1 && j < 3; j++)
                EACH(p) pull[j][p] += f[0][p] * site->inverse[p] * lower[m][p] * site->ds[first + m][j][p];
        }
    }
    for (int j = 0; j < 3; j++) EACH(p) pull[j][p] += along[p] * site->u[j][p];
}

/* The adjoint of `tabulate`. With L = sum of a values + b . gradients and d = point - centre, add
 * dL/dd_i, summed over the points, to by_site (sites, 3), and d_j dL/dd_i to virial (3, 3). `b` may be null. */
VECTORISED void differentiate(const Table *table, const double *points, const double *scale, int64_t size,
                              const double *centres, const int64_t *items, int64_t count, int64_t rows,
                              const double *a, const double *b, double *by_site, double *virial) {
    Site site;
    double pull[3][CHUNK];
    const int64_t *end = items + 3 * count;
    for (int64_t start = 0; start < size; start += CHUNK) {
        const int n = size - start < CHUNK ? size - start : CHUNK;
        for (const int64_t *item = items; item < end;) {
            const int64_t index = item[0];
            const double distance2 = nearest2(points + start, size, n, centres + 3 * index);
            site.order = -1;
            for (; item < end && item[0] == index; item += 3) {
                const int64_t *shell = table->shells + 3 * item[1], offset = item[2] * size + start;
                if (!reaches(table, item[1], distance2)) continue;
                if (site.order < 0)
                    locate(&site, points + start, size, n, centres + 3 * index), memset(pull, 0, sizeof pull);
                raise_order(&site, table, n, shell[0]);
                pull_of_shell(table, shell, &site, n, a + offset, b ? b + offset : 0, size, rows, pull);
            }
            for (int i = 0; site.order >= 0 && i < 3; i++) {
                double total = 0, x = 0, y = 0, z = 0;
#pragma omp simd reduction(+ : total, x, y, z)
                EACH(p) {
                    const double g = pull[i][p] * scale[start + p], gr = g * site.r[p];
                    total += g, x += gr * site.u[0][p], y += gr * site.u[1][p], z += gr * site.u[2][p];
                }
                by_site[3 * index + i] += total;
                virial[3 * i] += x, virial[3 * i + 1] += y, virial[3 * i + 2] += z;
            }
        }
    }
}
