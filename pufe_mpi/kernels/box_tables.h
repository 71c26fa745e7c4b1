/* Tables (points, width) of the functions that are present in a box, and their adjoints, for one Real. */

/* Rows of a chunk's worth of points: those of `present`, or with hats, of the shells that the hats multiply. */
static inline Shells NAMED(shells_of)(const Present *present) {
    const Functions *all = present->all;
    return (Shells){all->table, all->centres, present->items, present->count, all->hats ? all->rows : present->width};
}

static inline void NAMED(times_hats)(const Present *present, const Chunk *chunk, Hats hats, int kind, Real *out) {
    const Functions *all = present->all;
    const Shells items = NAMED(shells_of)(present);
    const int64_t part = all->rows * CHUNK, out_part = present->width * CHUNK, n = chunk->count;
    Real *shells = (Real *)present->scratch;
    memset(shells, 0, (kind == VALUES ? 1 : 5) * part * sizeof *shells);
    NAMED(tabulate_chunk)(&items, chunk, kind == VALUES ? VALUES : GRADIENTS, 1, shells);
    if (kind == LAPLACIANS) NAMED(tabulate_chunk)(&items, chunk, kind, 1, shells + 4 * part);
    for (int64_t a = 0; a < all->size; a++, out += CHUNK) {
        const double(*hat)[CHUNK] = hats[all->hats[2 * a]];
        const Real *s = shells + all->hats[2 * a + 1] * CHUNK;
        if (kind == LAPLACIANS)
            EACH(p)
                out[p] = hat[0][p] * s[4 * part + p] + 2 * (hat[4][p] * s[p] + hat[1][p] * s[part + p] +
                                                            hat[2][p] * s[2 * part + p] + hat[3][p] * s[3 * part + p]);
        else
            EACH(p) out[p] = hat[0][p] * s[p];
        for (int j = 1; kind & GRADIENTS && j < 4; j++)
            EACH(p) out[j * out_part + p] = hat[0][p] * s[j * part + p] + hat[j][p] * s[p];
    }
}

/* The factors of the shells, from those of their products with the hats; what the strain does to the hats is added. */
static inline const Real *NAMED(without_hats)(const Present *present, const Chunk *chunk, Hats hats, int kind,
                                              const Real *factors, double *virial) {
    const Functions *all = present->all;
    const Shells items = NAMED(shells_of)(present);
    const int64_t part = all->rows * CHUNK, in_part = present->width * CHUNK, n = chunk->count;
    Real *of_shells = (Real *)present->scratch, *shells = of_shells + 4 * part;
    memset(of_shells, 0, 5 * part * sizeof *of_shells);
    NAMED(tabulate_chunk)(&items, chunk, VALUES, 1, shells);
    for (int64_t a = 0; a < all->size; a++, factors += CHUNK) {
        const double(*hat)[CHUNK] = hats[all->hats[2 * a]];
        const Real *s = shells + all->hats[2 * a + 1] * CHUNK;
        Real *to = of_shells + all->hats[2 * a + 1] * CHUNK;
        EACH(p) to[p] += hat[0][p] * factors[p];
        for (int j = 1; kind & GRADIENTS && j < 4; j++) EACH(p) {
            const double b = factors[j * in_part + p];
            to[p] += hat[j][p] * b, to[j * part + p] += hat[0][p] * b;
            for (int i = 0; i < 3; i++) virial[3 * i + j - 1] -= hat[1 + i][p] * s[p] * b;
        }
    }
    return of_shells;
}

/* to (columns, rows) = the transpose of from (rows, columns); both are multiples of the lanes. */
static inline void NAMED(turn)(int64_t rows, int64_t columns, const Real *from, int64_t from_row, Real *to,
                               int64_t to_row) {
    for (int64_t a = 0; a < rows; a += LANES)
        for (int64_t b = 0; b < columns; b += LANES) {
            Vector v[LANES];
            UNROLLED for (int i = 0; i < LANES; i++) v[i] = *(const Vector *)(from + (a + i) * from_row + b);
            NAMED(transpose)(v);
            UNROLLED for (int i = 0; i < LANES; i++) *(Vector *)(to + (b + i) * to_row + a) = v[i];
        }
}

VECTORISED void NAMED(tabulate_box)(const Element *element, Box *box, const Present *present, int kind, Real *work,
                                    Real *table, int64_t part) {
    const Shells items = NAMED(shells_of)(present);
    const int64_t width = present->width;
    Hats hats;
    place_points(element, box);
    for (int first = 0; first < box->points; first += CHUNK) {
        const Chunk *chunk = box->chunks + first / CHUNK;
        if (present->all->hats)
            find_hats(element, box, first, hats), NAMED(times_hats)(present, chunk, hats, kind, work);
        else
            NAMED(tabulate_chunk)(&items, chunk, kind, 0, work);
        for (int c = kind == GRADIENTS; c < (kind & GRADIENTS ? 4 : 1); c++) {
            Real *own = work + c * width * CHUNK;
            if (!first) memset(own + present->size * CHUNK, 0, (width - present->size) * CHUNK * sizeof *own);
            NAMED(turn)(width, chunk->count, own, CHUNK, table + c * part + first * width, width);
        }
    }
}

VECTORISED void NAMED(differentiate_box)(const Element *element, Box *box, const Present *present, int kind, Real *work,
                                         Real *table, int64_t part, double *by_site, double *virial) {
    const Shells items = NAMED(shells_of)(present);
    const int64_t width = present->width;
    Hats hats;
    place_points(element, box);
    for (int first = 0; first < box->points; first += CHUNK) {
        const Chunk *chunk = box->chunks + first / CHUNK;
        const Real *factors = work;
        for (int c = 0; c < (kind & GRADIENTS ? 4 : 1); c++) {
            Real *own = table + c * part;
            if (!first) memset(own + box->points * width, 0, (padded(box->points) - box->points) * width * sizeof *own);
            NAMED(turn)(chunk->count, width, own + first * width, width, work + c * width * CHUNK, CHUNK);
        }
        if (present->all->hats) {
            find_hats(element, box, first, hats);
            factors = NAMED(without_hats)(present, chunk, hats, kind, work, virial);
        }
        NAMED(differentiate_chunk)(&items, chunk, kind, factors, by_site, virial);
    }
}
