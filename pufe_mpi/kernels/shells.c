/* Atom-centred functions on any number of points. */
#include <math.h>

#include "shells.h"

#define MAX_L 6
#define HARMONICS ((MAX_L + 1) * (MAX_L + 1))
#define EACH(p) for (int p = 0, count = site->count; p < count; p++)

/* c[k] = the coefficients of t^k, from the cubics at each lane's place. */
static inline void coefficients(const double *cubics, const int32_t *places, Four c[4]) {
    UNROLLED for (int j = 0; j < 4; j++) c[j] = *(const Four *)(cubics + places[j]);
    transpose(c);
}

static inline void single_coefficients(const float *cubics, const int32_t *places, Eight c[4]) {
    UNROLLED for (int j = 0; j < 4; j++) {
        const Eight low = *(const Eight *)(cubics + places[j]), high = *(const Eight *)(cubics + places[4 + j] - 4);
        c[j] = PICK(low, high, 0, 1, 2, 3, 12, 13, 14, 15);
    }
    transpose_halves(c);
}

#define TEMPLATE "shell_chunks.h"
#include "precisions.h"

/* The chunk from `start` of points (3, size), and how many of them it has. */
static inline int take_chunk(const double *points, const double *scale, int64_t size, int64_t start, Chunk *chunk) {
    const int n = least(CHUNK, size - start);
    chunk->count = (n + 7) / 8 * 8;
    for (int j = 0; j < 3; j++) {
        for (int p = 0; p < n; p++) chunk->points[j][p] = points[j * size + start + p];
        for (int p = n; p < chunk->count; p++) chunk->points[j][p] = chunk->points[j][0];
    }
    for (int p = 0; p < n; p++) chunk->scale[p] = scale[start + p];
    for (int p = n; p < chunk->count; p++) chunk->scale[p] = 0;
    return n;
}

/* out (parts, rows, size) = the sums of the items, as `tabulate_chunk` has them. `work` has room for one chunk's. */
VECTORISED void tabulate(const Table *table, const double *points, const double *scale, int64_t size,
                         const double *centres, const int64_t *items, int64_t count, int64_t rows, int64_t kind,
                         double *out, double *work) {
    const Shells shells = {table, centres, items, count, rows};
    const int64_t lines = rows * (kind & GRADIENTS ? 4 : 1);
    Chunk chunk;
    for (int64_t start = 0; start < size; start += CHUNK) {
        const int n = take_chunk(points, scale, size, start, &chunk);
        memset(work, 0, lines * CHUNK * sizeof *work);
        tabulate_chunk(&shells, &chunk, kind, 1, work);
        for (int64_t line = 0; line < lines; line++)
            memcpy(out + line * size + start, work + line * CHUNK, n * sizeof *work);
    }
}

/* Its adjoint, for the factors `a` of the values and `b`, which may be null, of the gradients. `work` is zeroed. */
VECTORISED void differentiate(const Table *table, const double *points, const double *scale, int64_t size,
                              const double *centres, const int64_t *items, int64_t count, int64_t rows,
                              const double *a, const double *b, double *by_site, double *virial, double *work) {
    const Shells shells = {table, centres, items, count, rows};
    Chunk chunk;
    for (int64_t start = 0; start < size; start += CHUNK) {
        const int n = take_chunk(points, scale, size, start, &chunk);
        for (int64_t line = 0; line < (b ? 4 : 1) * rows; line++) {
            const double *from = line < rows ? a + line * size : b + (line - rows) * size;
            memcpy(work + line * CHUNK, from + start, n * sizeof *work);
        }
        differentiate_chunk(&shells, &chunk, b ? GRADIENTS : VALUES, work, by_site, virial);
    }
}
