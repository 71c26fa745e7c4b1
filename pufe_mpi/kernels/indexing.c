/* Indexed operations that NumPy does slowly. */
#include "vectors.h"

VECTORISED void add_rows(Four *matrix, const int32_t *rows, int64_t count, const Four *part) {
    for (int64_t i = 0; i < count; i++) matrix[rows[i]] += part[i];
}

/* Number the distinct keys in rising order, and return how many there are. A run is (major, offset, first minor, first
 * place, count), and stands for the keys major span + offset + minors[first minor + j]. Runs are sorted by major.
 * A key counts if its place is not negative; that becomes its number.
 * `marks` and `before` have span / 64 + 1 entries. */
VECTORISED int64_t number_keys(int64_t count, const int64_t (*runs)[5], const int64_t *minors, int64_t span,
                               uint64_t *marks, int32_t *before, int32_t *places, int64_t *distinct) {
    int64_t found = 0;
    for (int64_t first = 0, end; first < count; first = end) {
        memset(marks, 0, (span / 64 + 1) * sizeof *marks);
        for (end = first; end < count && runs[end][0] == runs[first][0]; end++)
            for (int64_t j = 0; j < runs[end][4]; j++) {
                const uint64_t key = runs[end][1] + minors[runs[end][2] + j];
                marks[key / 64] |= (uint64_t)(places[runs[end][3] + j] >= 0) << key % 64;
            }
        for (int64_t word = 0; word <= span / 64; word++) {
            before[word] = found;
            for (uint64_t bits = marks[word]; bits; bits &= bits - 1)
                distinct[found++] = runs[first][0] * span + 64 * word + __builtin_ctzll(bits);
        }
        for (const int64_t(*run)[5] = runs + first; run < runs + end; run++)
            for (int64_t j = 0; j < (*run)[4]; j++) {
                const uint64_t key = (*run)[1] + minors[(*run)[2] + j], lower = ((uint64_t)1 << key % 64) - 1;
                int32_t *place = places + (*run)[3] + j;
                if (*place >= 0) *place = before[key / 64] + __builtin_popcountll(marks[key / 64] & lower);
            }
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
