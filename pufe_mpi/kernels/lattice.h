/* The kernels of lattice.c, for one Real. `width` is a multiple of the lanes. */

/* by_rank (ranks, rows, width) = the `own` rows of loads (any, count) times `scale`, padded with zeros. */
VECTORISED void NAMED(split_columns)(int64_t rows, const int64_t *own, const double *scale, int64_t count,
                                     int64_t ranks, int64_t width, const Real *restrict loads, Real *restrict by_rank) {
    for (int64_t rank = 0; rank < ranks; rank++)
        for (int64_t row = 0; row < rows; row++, by_rank += width) {
            const int64_t first = least(rank * width, count), n = least(width, count - first);
            const Real factor = scale[row], *from = loads + own[row] * count + first;
            for (int64_t c = 0; c < n; c++) by_rank[c] = factor * from[c];
            for (int64_t c = n; c < width; c++) by_rank[c] = 0;
        }
}

/* The adjoint, added to `images`. */
VECTORISED void NAMED(add_columns)(int64_t rows, const int64_t *own, const double *scale, int64_t count, int64_t ranks,
                                   int64_t width, Real *restrict images, const Real *restrict by_rank) {
    for (int64_t first = 0; first < count; first += width)
        for (int64_t row = 0; row < rows; row++, by_rank += width) {
            Real factor = scale[row], *to = images + own[row] * count + first;
            for (int64_t c = 0, n = least(width, count - first); c < n; c++) to[c] += factor * by_rank[c];
        }
}

static inline void NAMED(complex_patch)(int rows, int vectors, int64_t size, const Real *a, const Vector *b, Vector *c,
                                        int64_t step) {
    Vector sum[4][3] = {0};
    for (int64_t k = 0; k < size; k++, a += 2, b += step) {
        Vector in[3];
        UNROLLED for (int j = 0; j < vectors; j++) in[j] = b[j];
        UNROLLED for (int part = 0; part < 2; part++) {
            UNROLLED for (int j = 0; j < vectors; j++) if (part) NAMED(turn)(in + j);
            UNROLLED for (int i = 0; i < rows; i++)
                UNROLLED for (int j = 0; j < vectors; j++) sum[i][j] += a[2 * i * size + part] * in[j];
        }
    }
    UNROLLED for (int i = 0; i < rows; i++) UNROLLED for (int j = 0; j < vectors; j++) c[i * step + j] = sum[i][j];
}

static inline void NAMED(complex_strip)(int vectors, int64_t size, const Real *a, const Vector *b, Vector *c,
                                        int64_t step) {
    for (int64_t left = size, n; left; left -= n, a += 2 * n * size, c += n * step) {
        n = left == 5 || left == 6 ? 3 : least(left, 4);
        if (n == 4) NAMED(complex_patch)(4, vectors, size, a, b, c, step);
        if (n == 3) NAMED(complex_patch)(3, vectors, size, a, b, c, step);
        if (n == 2) NAMED(complex_patch)(2, vectors, size, a, b, c, step);
        if (n == 1) NAMED(complex_patch)(1, vectors, size, a, b, c, step);
    }
}

/* c (count, size, step) = the complex a (size, size) times each b (size, step). */
VECTORISED void NAMED(complex_multiply)(int64_t count, int64_t size, int64_t step, const Real *a, const Vector *b,
                                        Vector *c) {
    for (; count--; b += size * step, c += size * step)
        for (int64_t done = 0, n; done < step; done += n) {
            n = step - done == 4 ? 2 : least(step - done, 3);
            if (n == 3) NAMED(complex_strip)(3, size, a, b + done, c + done, step);
            if (n == 2) NAMED(complex_strip)(2, size, a, b + done, c + done, step);
            if (n == 1) NAMED(complex_strip)(1, size, a, b + done, c + done, step);
        }
}

/* The three `waves` on each slot of values (nodes, slots, vectors), where node n is at places[n]. Returns their end. */
static inline const Real *NAMED(transform)(const int64_t shape[3], int64_t slots, const int64_t *places,
                                           const Real *waves, int64_t vectors, Vector *values, Vector *work) {
    const int64_t nx = shape[0], ny = shape[1], nz = shape[2], nodes = nx * ny * nz;
    const Real *along_y = waves + 2 * nx * nx, *along_z = along_y + 2 * ny * ny;
    Vector *other = work + nodes * vectors;
    for (int64_t slot = 0; slot < slots; slot++, values += vectors) {
        for (int64_t n = 0; n < nodes; n++)
            memcpy(work + n * vectors, values + places[n] * slots * vectors, vectors * sizeof *work);
        NAMED(complex_multiply)(1, nx, ny * nz * vectors, waves, work, other);
        NAMED(complex_multiply)(nx, ny, nz * vectors, along_y, other, work);
        NAMED(complex_multiply)(nx * ny, nz, vectors, along_z, work, other);
        for (int64_t n = 0; n < nodes; n++)
            memcpy(values + places[n] * slots * vectors, other + n * vectors, vectors * sizeof *work);
    }
    return along_z + 2 * nz * nz;
}

/* In place: the first three `waves`, each node's matrix of `inverses`, and the other three.
 * `work` has room for (2 nodes + slots, width). */
VECTORISED void NAMED(solve_on_lattice)(const int64_t shape[3], int64_t slots, const int64_t *places, const Real *waves,
                                        const Real *inverses, int64_t width, Vector *values, Vector *work) {
    const int64_t vectors = width / LANES;
    waves = NAMED(transform)(shape, slots, places, waves, vectors, values, work);
    for (int64_t n = 0; n < shape[0] * shape[1] * shape[2]; n++) {
        Vector *own = values + places[n] * slots * vectors;
        memcpy(work, own, slots * vectors * sizeof *work);
        NAMED(complex_multiply)(1, slots, vectors, inverses + 2 * n * slots * slots, work, own);
    }
    NAMED(transform)(shape, slots, places, waves, vectors, values, work);
}
