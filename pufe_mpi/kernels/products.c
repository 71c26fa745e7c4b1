#include "products.h"

/* A patch of c stays in registers: up to four rows of up to three vectors. Its first `skip` columns are left alone. */
#define MULTIPLY(name, Vector, Real)                                                                              \
    static inline void name##_patch(int rows, int vectors, int skip, int64_t depth, const Real *a, int64_t a_row, \
                                    int64_t a_step, const Real *b, int64_t b_row, Real *c, int64_t c_row,         \
                                    int add) {                                                                    \
        enum { LANES = sizeof(Vector) / sizeof(Real) };                                                           \
        Vector sum[4][3] = {0};                                                                                   \
        for (int64_t k = 0; k < depth; k++, a += a_step, b += b_row) {                                            \
            Vector in[3];                                                                                         \
            UNROLLED for (int j = 0; j < vectors; j++) in[j] = ((const Vector *)b)[j];                            \
            UNROLLED for (int i = 0; i < rows; i++)                                                               \
                UNROLLED for (int j = 0; j < vectors; j++) sum[i][j] += a[i * a_row] * in[j];                     \
        }                                                                                                         \
        UNROLLED for (int i = 0; i < rows; i++) UNROLLED for (int j = 0; j < vectors; j++) {                      \
            Vector *to = (Vector *)(c + i * c_row) + j, total = sum[i][j];                                        \
            if (add) total += *to;                                                                                \
            if (skip)                                                                                             \
                memcpy((Real *)to + skip, (Real *)&total + skip, (LANES - skip) * sizeof(Real));                  \
            else                                                                                                  \
                *to = total;                                                                                      \
        }                                                                                                         \
    }                                                                                                             \
    static inline void name##_strip(int vectors, int skip, int64_t rows, int64_t depth, const Real *a,            \
                                    int64_t a_row, int64_t a_step, const Real *b, int64_t b_row, Real *c,         \
                                    int64_t c_row, int add) {                                                     \
        for (int64_t n; rows; rows -= n, a += n * a_row, c += n * c_row) {                                        \
            n = rows == 5 || rows == 6 ? 3 : least(rows, 4);                                                      \
            if (n == 4) name##_patch(4, vectors, skip, depth, a, a_row, a_step, b, b_row, c, c_row, add);         \
            if (n == 3) name##_patch(3, vectors, skip, depth, a, a_row, a_step, b, b_row, c, c_row, add);         \
            if (n == 2) name##_patch(2, vectors, skip, depth, a, a_row, a_step, b, b_row, c, c_row, add);         \
            if (n == 1) name##_patch(1, vectors, skip, depth, a, a_row, a_step, b, b_row, c, c_row, add);         \
        }                                                                                                         \
    }                                                                                                             \
    VECTORISED void name PRODUCT_OF(Real) {                                                                       \
        enum { LANES = sizeof(Vector) / sizeof(Real) };                                                           \
        int64_t done = 0;                                                                                         \
        for (int64_t left, n; (left = (width - done) / LANES); done += n * LANES) {                               \
            n = left == 4 ? 2 : least(left, 3);                                                                   \
            if (n == 3) name##_strip(3, 0, rows, depth, a, a_row, a_step, b + done, b_row, c + done, c_row, add); \
            if (n == 2) name##_strip(2, 0, rows, depth, a, a_row, a_step, b + done, b_row, c + done, c_row, add); \
            if (n == 1) name##_strip(1, 0, rows, depth, a, a_row, a_step, b + done, b_row, c + done, c_row, add); \
        }                                                                                                         \
        const int64_t last = width - LANES;                                                                       \
        if (done && done < width)                                                                                 \
            name##_strip(1, done - last, rows, depth, a, a_row, a_step, b + last, b_row, c + last, c_row, add);   \
        for (int64_t i = 0; !done && i < rows; i++)                                                               \
            for (int64_t j = 0; j < width; j++) {                                                                 \
                Real sum = add ? c[i * c_row + j] : 0;                                                            \
                for (int64_t k = 0; k < depth; k++) sum += a[i * a_row + k * a_step] * b[k * b_row + j];          \
                c[i * c_row + j] = sum;                                                                           \
            }                                                                                                     \
    }
MULTIPLY(multiply, Four, double)
MULTIPLY(single_multiply, Eight, float)
