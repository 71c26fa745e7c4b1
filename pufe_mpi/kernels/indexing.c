/* Indexed operations that NumPy does slowly. */
#include "vectors.h"

VECTORISED void add_rows(Four *matrix, const int32_t *rows, int64_t count, const Four *part) {
    for (int64_t i = 0; i < count; i++) matrix[rows[i]] += part[i];
}

/* Number the distinct keys in order of first appearance, and return how many there are.
 * `buckets` is zeroed and has 2^bits > count entries. */
int64_t number_keys(int64_t count, const int64_t *keys, int64_t bits, int32_t *buckets, int64_t *distinct,
                    int32_t *numbers) {
    const uint64_t mask = ((uint64_t)1 << bits) - 1;
    int32_t found = 0;
    for (int64_t t = 0; t < count; t++) {
        /* Runs of eight keys stay together, which keeps most look-ups in the cache. */
        uint64_t at = (((((uint64_t)keys[t] >> 3) * 0x9E3779B97F4A7C15u) >> (64 - bits)) + (keys[t] & 7)) & mask;
        while (buckets[at] && distinct[buckets[at] - 1] != keys[t]) at = (at + 1) & mask;
        if (!buckets[at]) distinct[found] = keys[t], buckets[at] = ++found;
        numbers[t] = buckets[at] - 1;
    }
    return found;
}

/* out (rows, columns) = A matrix B', for A and B in compressed rows; `work` has room for eight of the matrix's rows. */
VECTORISED void sparse_congruence(int64_t rows, const int64_t *a_starts, const int64_t *a_places, const double *a,
                                  int64_t columns, const int64_t *b_starts, const int64_t *b_places, const double *b,
                                  const double *matrix, int64_t width, double *restrict work, double *restrict out) {
    Four *turned = (Four *)(work + 4 * width);
    for (int64_t first = 0; first < rows; first += 4) {
        const int lanes = least(4, rows - first);
        memset(work, 0, 4 * width * sizeof *work);
        for (int i = 0; i < lanes; i++)
            for (int64_t t = a_starts[first + i]; t < a_starts[first + i + 1]; t++)
                for (int64_t j = 0; j < width; j++) work[i * width + j] += a[t] * matrix[a_places[t] * width + j];
        for (int64_t j = 0; j < width; j++)
            turned[j] = (Four){work[j], work[width + j], work[2 * width + j], work[3 * width + j]};
        for (int64_t j = 0; j < columns; j++) {
            Four sum = {0};
            for (int64_t t = b_starts[j]; t < b_starts[j + 1]; t++) sum += b[t] * turned[b_places[t]];
            UNROLLED for (int i = 0; i < 4; i++) if (i < lanes) out[(first + i) * columns + j] = sum[i];
        }
    }
}
