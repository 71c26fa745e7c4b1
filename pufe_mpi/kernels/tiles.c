/* Sparse matrices in tiles of four rows. An entry is one column of a tile: four numbers.
 * A complex matrix is two planes of entries, real and imaginary; complex vectors are (real, imaginary) pairs. */
#include "vectors.h"

/* planes[slot] += phase[shift] value. */
VECTORISED void bloch_sum(int64_t count, const int32_t *slots, const int32_t *shifts, const Four *values,
                          const double *phases, Four *real, Four *imaginary) {
    for (int64_t t = 0; t < count; t++) {
        real[slots[t]] += phases[2 * shifts[t]] * values[t];
        if (imaginary) imaginary[slots[t]] += phases[2 * shifts[t] + 1] * values[t];
    }
}

/* value += Re(phase[shift] planes[slot]) */
VECTORISED void bloch_unfold(int64_t count, const int32_t *slots, const int32_t *shifts, Four *values,
                             const double *phases, const Four *real, const Four *imaginary) {
    for (int64_t t = 0; t < count; t++) {
        values[t] += phases[2 * shifts[t]] * real[slots[t]];
        if (imaginary) values[t] -= phases[2 * shifts[t] + 1] * imaginary[slots[t]];
    }
}

/* Between an element's matrix (rows, columns) and the entries. Group g has the entries places[g], where a negative
 * place stands for none, and its lanes are the rows members[g], likewise. Both directions multiply by row and column
 * scales. */
VECTORISED void add_element(Four *values, const int32_t *places, const int32_t *members, int64_t groups,
                            int64_t columns, const double *row_scale, const double *column_scale,
                            const double *matrix) {
    for (int64_t g = 0; g < groups; g++, places += columns, members += 4) {
        const double *row[4];
        Four scale;
        for (int i = 0; i < 4; i++)
            row[i] = matrix + (members[i] < 0 ? 0 : members[i]) * columns,
            scale[i] = members[i] < 0 ? 0 : row_scale[members[i]];
        for (int64_t j = 0; j < columns; j++) {
            if (g + 1 < groups) __builtin_prefetch(values + places[columns + j], 1, 2);
            if (places[j] >= 0)
                values[places[j]] += scale * column_scale[j] * (Four){row[0][j], row[1][j], row[2][j], row[3][j]};
        }
    }
}

/* `matrix` has a spare row at its end. */
VECTORISED void take_element(const Four *values, const int32_t *places, const int32_t *members, int64_t groups,
                             int64_t columns, const double *row_scale, const double *column_scale, double *matrix,
                             int64_t spare) {
    for (int64_t g = 0; g < groups; g++, places += columns, members += 4) {
        double *row[4];
        Four scale;
        for (int i = 0; i < 4; i++)
            row[i] = matrix + (members[i] < 0 ? spare : members[i]) * columns,
            scale[i] = members[i] < 0 ? 0 : row_scale[members[i]];
        for (int64_t j = 0; j < columns; j++) {
            if (g + 1 < groups) __builtin_prefetch(values + places[columns + j], 0, 2);
            Four own = {0};
            if (places[j] >= 0) own = scale * column_scale[j] * values[places[j]];
            UNROLLED for (int i = 0; i < 4; i++) row[i][j] = own[i];
        }
    }
}

#define RUN 96    /* entries whose rows of x stay in the nearest cache */
#define WIDEST 96 /* columns of x at a time */

/* sums[0] += a x and sums[1] += b x, over `count` entries of one tile, `stride` apart, and `width` columns of x.
 * `b` may be null. The sums come in groups of columns, of which the last overlaps the one before. */
#define ACCUMULATE(name, Vector, Real)                                                                            \
    static inline void name(int64_t count, const int32_t *columns, const Vector *a, const Vector *b, int stride,  \
                            const Real *x, int64_t row_length, int width, Vector sums[][12]) {                    \
        const int step = b ? 6 : 12;                                                                              \
        for (int next = 0; next < width; next += step) {                                                          \
            const Real *first = x + (next + step > width ? width - step : next);                                  \
            Vector sum[12];                                                                                       \
            UNROLLED for (int q = 0; q < 12; q++) sum[q] = sums[next / step][q];                                  \
            for (int64_t e = 0; b && e < count; e++) {                                                            \
                const Real *from = first + columns[e] * row_length;                                               \
                const Vector ae = a[e * stride], be = b[e * stride];                                              \
                __builtin_prefetch(a + (e + count) * stride, 0, 2);                                               \
                UNROLLED for (int q = 0; q < 6; q++) sum[q] += ae * from[q], sum[6 + q] += be * from[q];          \
            }                                                                                                     \
            for (int64_t e = 0; !b && e < count; e++) {                                                           \
                const Real *from = first + columns[e] * row_length;                                               \
                const Vector ae = a[e * stride];                                                                  \
                __builtin_prefetch(a + (e + count) * stride, 0, 2);                                               \
                UNROLLED for (int q = 0; q < 12; q++) sum[q] += ae * from[q];                                     \
            }                                                                                                     \
            UNROLLED for (int q = 0; q < 12; q++) sums[next / step][q] = sum[q];                                  \
        }                                                                                                         \
    }
ACCUMULATE(accumulate, Four, double)
ACCUMULATE(accumulate_roughly, Eight, float)

/* How many columns to take from `done` on, so that no narrow strip is left. */
static inline int strip(int64_t done, int64_t width) {
    return width - done <= WIDEST ? width - done : width - done < WIDEST + 12 ? WIDEST - 12 : WIDEST;
}

/* Write a tile's sums to the rows at out_a and out_b. With `paired` and no out_b, out_a = (A + iB) x. */
static inline void store(Four sums[][12], int paired, int lanes, int width, int64_t row_length, double *out_a,
                         double *out_b) {
    const int step = paired ? 6 : 12;
    for (int next = 0; next < width; next += step) {
        Four *sum = sums[next / step];
        for (int q = 0; paired && !out_b && q < 6; q += 2) sum[q] -= sum[7 + q], sum[q + 1] += sum[6 + q];
        for (int lane = 0; lane < lanes; lane++) {
            const int64_t at = lane * row_length + least(next, width - step);
            for (int q = 0; q < step; q++) out_a[at + q] = sum[q][lane];
            for (int q = 0; out_b && q < 6; q++) out_b[at + q] = sum[6 + q][lane];
        }
    }
}

/* out_a = A x and out_b = B x, for x (rows, width) with an even width of 12 or more. B may be null.
 * With B and no out_b, out_a = (A + iB) x. Tile t has the entries starts[t] .. starts[t + 1]. */
VECTORISED void tile_product(int64_t rows, const int64_t *starts, const int32_t *columns, const Four *a, const Four *b,
                             const double *x, int64_t width, double *out_a, double *out_b) {
    Four sums[WIDEST / 6][12];
    for (int64_t row = 0; row < rows; row += 4)
        for (int64_t done = 0, n; done < width; done += n) {
            const int64_t last = starts[row / 4 + 1], at = row * width + done;
            n = strip(done, width);
            memset(sums, 0, (n + 5) / 6 * sizeof sums[0]);
            for (int64_t e = starts[row / 4]; e < last; e += RUN / 2)
                if (b)
                    accumulate(least(RUN / 2, last - e), columns + e, a + e, b + e, 1, x + done, width, n, sums);
                else
                    accumulate(least(RUN / 2, last - e), columns + e, a + e, 0, 1, x + done, width, n, sums);
            store(sums, b != 0, least(4, rows - row), n, width, out_a + at, out_b ? out_b + at : 0);
        }
}

/* `tile_product` with the Bloch sums of two matrices of pair values, which are never stored in double precision.
 * Slot s has the pairs pair_starts[s] .. pair_starts[s + 1]. The sums go to `rough`, as `rough_product` takes them. */
VECTORISED void bloch_product(int64_t rows, const int64_t *starts, const int32_t *columns, const int32_t *pair_starts,
                              const int32_t *shifts, const double *phases, int64_t complex, const Four *a,
                              const Four *b, const double *x, int64_t width, double *out_a, double *out_b,
                              FourFloats *rough, Four *work) {
    Four sums[2][WIDEST / 6][12];
    for (int64_t row = 0; row < rows; row += 4) {
        const int64_t first = starts[row / 4], count = starts[row / 4 + 1] - first, planes = complex ? 4 : 2;
        for (int64_t s = 0; s < count; s++) {
            Four real_a = {0}, real_b = {0}, imaginary_a = {0}, imaginary_b = {0}, *to = work + planes * s;
            for (int64_t t = pair_starts[first + s]; t < pair_starts[first + s + 1]; t++) {
                const double *phase = phases + 2 * shifts[t];
                real_a += phase[0] * a[t], imaginary_a += phase[1] * a[t];
                real_b += phase[0] * b[t], imaginary_b += phase[1] * b[t];
            }
            to[0] = real_a, to[1] = complex ? imaginary_a : real_b;
            if (complex) to[2] = real_b, to[3] = imaginary_b;
        }
        for (int64_t s = 0; s < planes * count; s++)
            rough[planes * first + s] = __builtin_convertvector(work[s], FourFloats);
        for (int64_t done = 0, n; done < width; done += n) {
            const int64_t at = row * width + done;
            n = strip(done, width);
            for (int j = 0; j <= complex; j++) memset(sums[j], 0, (n + 5) / 6 * sizeof sums[0][0]);
            for (int64_t s = 0; s < count; s += RUN / 2)
                for (int j = 0; j <= complex; j++)
                    accumulate(least(RUN / 2, count - s), columns + first + s, work + planes * s + 2 * j,
                               work + planes * s + 2 * j + 1, planes, x + done, width, n, sums[j]);
            store(sums[0], 1, least(4, rows - row), n, width, out_a + at, complex ? 0 : out_b + at);
            if (complex) store(sums[1], 1, least(4, rows - row), n, width, out_b + at, 0);
        }
    }
}

/* Two matrices times x, in single precision. An entry has the planes (A, B), or with `complex`
 * (Re A, Im A, Re B, Im B). */
VECTORISED void rough_product(int64_t rows, const int64_t *starts, const int32_t *columns, const Eight *entries,
                              int64_t complex, const float *x, int64_t width, float *out_a, float *out_b) {
    const int step = complex ? 6 : 12;
    Eight sums[WIDEST / 6][12];
    for (int64_t row = 0; row < rows; row += 4)
        for (int64_t done = 0, n; done < width; done += n) {
            const int64_t last = starts[row / 4 + 1];
            n = strip(done, width);
            memset(sums, 0, (n + step - 1) / step * sizeof sums[0]);
            for (int64_t e = starts[row / 4]; e < last; e += RUN) {
                const Eight *own = entries + (complex ? 2 * e : e);
                if (complex)
                    accumulate_roughly(least(RUN, last - e), columns + e, own, own + 1, 2, x + done, width, n, sums);
                else
                    accumulate_roughly(least(RUN, last - e), columns + e, own, 0, 1, x + done, width, n, sums);
            }
            for (int next = 0; next < n; next += step)
                for (int lane = 0; lane < least(4, rows - row); lane++) {
                    const int64_t at = (row + lane) * width + done + least(next, n - step);
                    const Eight *sum = sums[next / step];
                    float *a = out_a + at, *b = out_b + at;
                    for (int q = 0; !complex && q < 12; q++) a[q] = sum[q][lane], b[q] = sum[q][4 + lane];
                    for (int q = 0; complex && q < 12; q += 2) {
                        float *to = q < 6 ? a + q : b + q - 6;
                        to[0] = sum[q][lane] - sum[q + 1][4 + lane], to[1] = sum[q + 1][lane] + sum[q][4 + lane];
                    }
                }
        }
}

/* planes[i, j] = sum over n of conj(left[i, n]) x[j, n], on the entries. `work` has room for 2 width Fours. */
VECTORISED void tile_outer(int64_t rows, const int64_t *starts, const int32_t *columns, const double *left,
                           const double *x, int64_t width, Four *work, Four *real, Four *imaginary) {
    Four *turned = work + width;
    for (int64_t row = 0; row < rows; row += 4) {
        for (int lane = 0; lane < 4; lane++)
            for (int64_t q = 0; q < width; q++) work[q][lane] = row + lane < rows ? left[(row + lane) * width + q] : 0;
        for (int64_t q = 0; imaginary && q < width; q += 2) turned[q] = -work[q + 1], turned[q + 1] = work[q];
        const int64_t last = starts[row / 4 + 1];
        for (int64_t e = starts[row / 4]; e < last; e += 6) {
            const double *from[6];
            UNROLLED for (int j = 0; j < 6; j++) from[j] = x + columns[e + j < last ? e + j : e] * width;
            Four sum[12] = {0};
            if (imaginary)
                for (int64_t q = 0; q < width; q++) {
                    const Four w = work[q], t = turned[q];
                    UNROLLED for (int j = 0; j < 6; j++) sum[j] += w * from[j][q], sum[6 + j] += t * from[j][q];
                }
            else
                for (int64_t q = 0; q < width; q++) {
                    const Four w = work[q];
                    UNROLLED for (int j = 0; j < 6; j++) sum[j] += w * from[j][q];
                }
            UNROLLED for (int j = 0; j < 6; j++) if (e + j < last) {
                real[e + j] = sum[j];
                if (imaginary) imaginary[e + j] = sum[6 + j];
            }
        }
    }
}

#define BAND 64 /* rows that use the same few amplitudes, which so stay in the nearest cache */

/* y += F a and a += Fᵀ x, for a real F in tiles. x and y are (rows, width); the rows of a are `padded` to a multiple
 * of three Vectors. */
#define COLUMN_PRODUCTS(product, adjoint, Vector, Real)                                                           \
    VECTORISED void product(int64_t rows, const int64_t *starts, const int32_t *columns, const Real *entries,     \
                            const Real *a, int64_t padded, Real *y, int64_t width) {                              \
        enum { STRIP = 3 * sizeof(Vector) / sizeof(Real) };                                                       \
        for (int64_t band = 0; band < rows; band += BAND)                                                         \
            for (int64_t q = 0; q < width; q += STRIP)                                                            \
                for (int64_t row = band; row < least(band + BAND, rows); row += 4) {                              \
                    Vector sum[12] = {0}, out[12];                                                                \
                    for (int64_t e = starts[row / 4]; e < starts[row / 4 + 1]; e++) {                             \
                        const Vector *from = (const Vector *)(a + columns[e] * padded + q);                       \
                        UNROLLED for (int j = 0; j < 12; j++) sum[j] += entries[4 * e + j / 3] * from[j % 3];     \
                    }                                                                                             \
                    UNROLLED for (int j = 0; j < 12; j++) out[j] = sum[j];                                        \
                    for (int lane = 0; lane < least(4, rows - row); lane++) {                                     \
                        Real *to = y + (row + lane) * width + q;                                                  \
                        if (q + STRIP <= width)                                                                   \
                            for (int j = 0; j < 3; j++) ((Vector *)to)[j] += out[3 * lane + j];                   \
                        else                                                                                      \
                            for (int c = 0; c < width - q; c++) to[c] += ((Real *)out)[STRIP * lane + c];         \
                    }                                                                                             \
                }                                                                                                 \
    }                                                                                                             \
    VECTORISED void adjoint(int64_t rows, const int64_t *starts, const int32_t *columns, const Real *entries,     \
                            Real *a, int64_t padded, const Real *x, int64_t width) {                              \
        enum { STRIP = 3 * sizeof(Vector) / sizeof(Real) };                                                       \
        for (int64_t band = 0; band < rows; band += BAND)                                                         \
            for (int64_t q = 0; q < width; q += STRIP)                                                            \
                for (int64_t row = band; row < least(band + BAND, rows); row += 4) {                              \
                    Vector in[12], own[12];                                                                       \
                    if (q + STRIP <= width && row + 4 <= rows) {                                                  \
                        UNROLLED for (int j = 0; j < 12; j++)                                                     \
                            own[j] = ((const Vector *)(x + (row + j / 3) * width + q))[j % 3];                    \
                    } else {                                                                                      \
                        memset(in, 0, sizeof in);                                                                 \
                        for (int lane = 0; lane < least(4, rows - row); lane++)                                   \
                            memcpy(in + 3 * lane, x + (row + lane) * width + q,                                   \
                                   least(STRIP, width - q) * sizeof(Real));                                       \
                        UNROLLED for (int j = 0; j < 12; j++) own[j] = in[j];                                     \
                    }                                                                                             \
                    for (int64_t e = starts[row / 4], last = starts[row / 4 + 1]; e < last; e++) {                \
                        Vector *to = (Vector *)(a + columns[e] * padded + q), sum[3] = {to[0], to[1], to[2]};     \
                        UNROLLED for (int j = 0; j < 12; j++) sum[j % 3] += entries[4 * e + j / 3] * own[j];      \
                        UNROLLED for (int j = 0; j < 3; j++) to[j] = sum[j];                                      \
                    }                                                                                             \
                }                                                                                                 \
    }
COLUMN_PRODUCTS(column_product, column_adjoint, Four, double)
COLUMN_PRODUCTS(rough_column_product, rough_column_adjoint, Eight, float)
