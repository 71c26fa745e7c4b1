/* Sums over lattice vectors between real pair lists and the matrices of one k-point. */
#include <stdint.h>

/* matrix[slot] += phase[shift] value. With `complex_valued`, matrix and phases hold (real, imaginary) pairs. */
void bloch_sum(int64_t count, const int64_t *slots, const int32_t *shifts, const double *values, const double *phases,
               int64_t complex_valued, double *matrix) {
    if (!complex_valued)
        for (int64_t t = 0; t < count; t++) matrix[slots[t]] += phases[shifts[t]] * values[t];
    else
        for (int64_t t = 0; t < count; t++) {
            matrix[2 * slots[t]] += phases[2 * shifts[t]] * values[t];
            matrix[2 * slots[t] + 1] += phases[2 * shifts[t] + 1] * values[t];
        }
}

/* value += Re(phase[shift] matrix[slot]) */
void bloch_unfold(int64_t count, const int64_t *slots, const int32_t *shifts, double *values, const double *phases,
                  int64_t complex_valued, const double *matrix) {
    if (!complex_valued)
        for (int64_t t = 0; t < count; t++) values[t] += phases[shifts[t]] * matrix[slots[t]];
    else
        for (int64_t t = 0; t < count; t++)
            values[t] += phases[2 * shifts[t]] * matrix[2 * slots[t]] -
                         phases[2 * shifts[t] + 1] * matrix[2 * slots[t] + 1];
}
