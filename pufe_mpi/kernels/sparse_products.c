/* Products of sparse matrices in tiles (see tiles.c) with x (height, width). Tile t has the entries from starts[t].
 * x has the matrices' own rows, and `ghosts` has the rest of the height.
 * `room` is for x with its width padded to 96 bytes, and 64 bytes more. */
#include "vectors.h"

#define RUN 128 /* entries whose rows of a strip stay in the nearest cache */
#define BAND 32 /* rows whose entries stay in the next */

#define TEMPLATE "sparse_products.h"
#include "precisions.h"

/* out_a = A x and out_b = B x. B may be null. With B and no out_b, out_a = (A + iB) x. */
VECTORISED void tile_product(int64_t rows, const int64_t *starts, const int32_t *columns, const double *a,
                             const double *b, const double *x, const double *ghosts, int64_t height, int64_t width,
                             double *room, double *out_a, double *out_b) {
    const double *strips = cut_strips(rows, x, ghosts, height, width, room);
    const Product p = {starts, columns, {a, b}, 0, 4, b ? 2 : 1, b && !out_b, strips, height, width, {out_a, out_b}};
    for (int64_t row = 0; row < rows; row += BAND) multiply_band(&p, row, least(rows, row + BAND));
}

/* The same with the Bloch sums of two matrices of pair values, which are never stored in double precision.
 * Slot s has the pairs from pair_starts[s]. The sums go to `both`, as `single_product` takes them.
 * `work` has room for those of a band. */
VECTORISED void bloch_product(int64_t rows, const int64_t *starts, const int32_t *columns, const int32_t *pair_starts,
                              const int32_t *shifts, const double *phases, int64_t complex, const Four *a,
                              const Four *b, const double *x, const double *ghosts, int64_t height, int64_t width,
                              double *room, double *out_a, double *out_b, FourFloats *both, Four *work) {
    Product p = {starts, columns, .complex = complex, .height = height, .width = width, .out = {out_a, out_b}};
    p.strips = cut_strips(rows, x, ghosts, height, width, room);
    for (int64_t row = 0; row < rows; row += BAND) {
        const int64_t end = least(rows, row + BAND), first = starts[row / 4], count = starts[(end + 3) / 4] - first;
        interleave(&p, (const double *)work, first);
        for (int64_t s = 0; s < count; s++) {
            Four real_a = {0}, real_b = {0}, imaginary_a = {0}, imaginary_b = {0};
            for (int64_t t = pair_starts[first + s]; t < pair_starts[first + s + 1]; t++) {
                const double *phase = phases + 2 * shifts[t];
                real_a += phase[0] * a[t], imaginary_a += phase[1] * a[t];
                real_b += phase[0] * b[t], imaginary_b += phase[1] * b[t];
            }
            const Four sums[4] = {real_a, complex ? imaginary_a : real_b, real_b, imaginary_b};
            UNROLLED for (int plane = 0; plane < 4; plane++) if (plane < p.count) {
                if (width) work[p.count * s + plane] = sums[plane];
                both[p.count * (first + s) + plane] = __builtin_convertvector(sums[plane], FourFloats);
            }
        }
        multiply_band(&p, row, end);
    }
}

/* Two matrices times x, in single precision. */
VECTORISED void single_product(int64_t rows, const int64_t *starts, const int32_t *columns, const float *entries,
                               int64_t complex, const float *x, const float *ghosts, int64_t height, int64_t width,
                               float *room, float *out_a, float *out_b) {
    single_Product p = {starts, columns, .complex = complex, .height = height, .width = width, .out = {out_a, out_b}};
    p.strips = single_cut_strips(rows, x, ghosts, height, width, room);
    single_interleave(&p, entries, 0);
    for (int64_t row = 0; row < rows; row += BAND) single_multiply_band(&p, row, least(rows, row + BAND));
}
