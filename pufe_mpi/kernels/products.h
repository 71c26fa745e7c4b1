/* c (rows, width) = a (rows, depth) b (depth, width), or with `add`, c += that; a may have any strides.
 * The matrices are small or thin, so that BLAS would spend most of its time on copying them. */
#pragma once
#include "vectors.h"

#define PRODUCT_OF(Real)                                                                                       \
    (int64_t rows, int64_t depth, int64_t width, const Real *a, int64_t a_row, int64_t a_step, const Real *b, \
     int64_t b_row, Real *c, int64_t c_row, int64_t add)
void multiply PRODUCT_OF(double);
void single_multiply PRODUCT_OF(float);
