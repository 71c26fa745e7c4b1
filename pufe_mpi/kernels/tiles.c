/* Sparse matrices in tiles of four rows. An entry is one column of a tile: four numbers.
 * A complex matrix is two planes of entries, real and imaginary; complex vectors are (real, imaginary) pairs. */
#include "vectors.h"

VECTORISED void rescale(int64_t count, const int32_t *tiles, const int32_t *columns, const Four *row_factors,
                        const double *column_factors, Four *values) {
    for (int64_t t = 0; t < count; t++) values[t] *= row_factors[tiles[t]] * column_factors[columns[t]];
}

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

/* Between an element's matrix (rows, columns) and the entries. Group g has the entries places[g], and its lanes are the
 * rows members[g], or none where that is negative. A negative place p is ghosts[~p], and ghosts[0] stands for no entry.
 * Both directions multiply by row and column scales. */
static inline Four *entry(const Four *values, const Four *ghosts, int32_t place) {
    return (Four *)(place < 0 ? ghosts : values) + (place < 0 ? ~place : place);
}

VECTORISED void add_element(Four *values, Four *ghosts, const int32_t *places, const int32_t *members, int64_t groups,
                            int64_t columns, const double *row_scale, const double *column_scale,
                            const double *matrix) {
    for (int64_t g = 0; g < groups; g++, places += columns, members += 4) {
        const double *row[4];
        Four scale;
        for (int i = 0; i < 4; i++)
            row[i] = matrix + (members[i] < 0 ? 0 : members[i]) * columns,
            scale[i] = members[i] < 0 ? 0 : row_scale[members[i]];
        for (int64_t j = 0; j < columns; j++) {
            if (g + 1 < groups) __builtin_prefetch(entry(values, ghosts, places[columns + j]), 1, 2);
            *entry(values, ghosts, places[j]) +=
                scale * column_scale[j] * (Four){row[0][j], row[1][j], row[2][j], row[3][j]};
        }
    }
}

/* `matrix` has a spare row at its end. */
VECTORISED void take_element(const Four *values, const Four *ghosts, const int32_t *places, const int32_t *members,
                             int64_t groups, int64_t columns, const double *row_scale, const double *column_scale,
                             double *matrix, int64_t spare) {
    for (int64_t g = 0; g < groups; g++, places += columns, members += 4) {
        double *row[4];
        Four scale;
        for (int i = 0; i < 4; i++)
            row[i] = matrix + (members[i] < 0 ? spare : members[i]) * columns,
            scale[i] = members[i] < 0 ? 0 : row_scale[members[i]];
        for (int64_t j = 0; j < columns; j++) {
            if (g + 1 < groups) __builtin_prefetch(entry(values, ghosts, places[columns + j]), 0, 2);
            const Four own = scale * column_scale[j] * *entry(values, ghosts, places[j]);
            UNROLLED for (int i = 0; i < 4; i++) row[i][j] = own[i];
        }
    }
}

/* Twelve sums over q of `work`[q] times word q of a row of x: for 12 entries, or with `turned`, twice for 6. */
#define OUTER_SUMS(name, Vector)                                                                                  \
    static inline void name(const Vector *work, const Vector *turned, const Word *x, int64_t words,               \
                            const int32_t *columns, int64_t count, Vector sum[12]) {                              \
        const Word *from[12];                                                                                     \
        UNROLLED for (int j = 0; j < 12; j++) from[j] = x + columns[j < count ? j : 0] * words, sum[j] = (Vector){0}; \
        for (int64_t q = 0; turned && q < words; q++) UNROLLED for (int j = 0; j < 6; j++) {                      \
            const Vector in = (Vector)(Four){from[j][q], from[j][q], from[j][q], from[j][q]};                     \
            sum[j] += work[q] * in, sum[6 + j] += turned[q] * in;                                                 \
        }                                                                                                         \
        for (int64_t q = 0; !turned && q < words; q++) UNROLLED for (int j = 0; j < 12; j++)                      \
            sum[j] += work[q] * (Vector)(Four){from[j][q], from[j][q], from[j][q], from[j][q]};                   \
    }
typedef double Word __attribute__((aligned(4), may_alias)); /* a double, or two floats */
OUTER_SUMS(outer_sums, Four)
OUTER_SUMS(single_outer_sums, Eight)

static inline void outer(int in_single, int64_t rows, const int64_t *starts, const int32_t *columns, const Word *left,
                         const Word *x, int64_t words, Four *work, int add, Four *real, Four *imaginary) {
    Four *turned = imaginary ? work + words : 0;
    const int step = imaginary ? 6 : 12;
    for (int64_t row = 0; row < rows; row += 4) {
        for (int lane = 0; lane < 4; lane++)
            for (int64_t q = 0; q < words; q++) work[q][lane] = row + lane < rows ? left[(row + lane) * words + q] : 0;
        for (int64_t q = 0; turned && !in_single && q < words; q += 2)
            turned[q] = -work[q + 1], turned[q + 1] = work[q];
        for (int64_t q = 0; turned && in_single && q < words; q++) {
            const Eight w = (Eight)work[q];
            turned[q] = (Four)(Eight){-w[1], w[0], -w[3], w[2], -w[5], w[4], -w[7], w[6]};
        }
        for (int64_t e = starts[row / 4], last = starts[row / 4 + 1]; e < last; e += step) {
            Four sum[12];
            Eight s[12];
            if (in_single)
                single_outer_sums((Eight *)work, (Eight *)turned, x, words, columns + e, least(step, last - e), s);
            else
                outer_sums(work, turned, x, words, columns + e, least(step, last - e), sum);
            UNROLLED for (int j = 0; j < 12; j++) {
                if (in_single)
                    sum[j] = (Four){s[j][0], s[j][2], s[j][4], s[j][6]} + (Four){s[j][1], s[j][3], s[j][5], s[j][7]};
                const int64_t at = e + (j < step ? j : j - step);
                Four *plane = j < step ? real : imaginary;
                if (at < last && add) sum[j] += plane[at];
                if (at < last) plane[at] = sum[j];
            }
        }
    }
}

/* planes[i, j] = or += sum over n of conj(left[i, n]) x[j, n], on the entries. `work` has room for 2 width Fours. */
VECTORISED void tile_outer(int64_t rows, const int64_t *starts, const int32_t *columns, const double *left,
                           const double *x, int64_t width, Four *work, int64_t add, Four *real, Four *imaginary) {
    outer(0, rows, starts, columns, left, x, width, work, add, real, imaginary);
}

/* The same for factors in single precision, of an even width. */
VECTORISED void single_tile_outer(int64_t rows, const int64_t *starts, const int32_t *columns, const float *left,
                                  const float *x, int64_t width, Four *work, int64_t add, Four *real, Four *imaginary) {
    outer(1, rows, starts, columns, (const Word *)left, (const Word *)x, width / 2, work, add, real, imaginary);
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
COLUMN_PRODUCTS(single_column_product, single_column_adjoint, Eight, float)
