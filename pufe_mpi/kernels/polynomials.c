/* Products of two of an element's polynomials, summed one axis at a time over pairs of 1D shapes. */
#include "boxes.h"
#include "products.h"

/* `pairs` is by axis (points, shapes²). Of the polynomials (i, j, k) and (i', j', k'), only i' <= i is worked on:
 * `planes` is (i', y, z) for one i, `lines` is (j, j', z) for one i', and `cubes` is (j, j', k, k'). */
typedef struct {
    int shapes, first[32];
    double *pairs[3], *planes, *lines, *cubes;
} Stages;

static inline Stages make_stages(const Element *element, int d, int e, double *work) {
    const int shapes = element->order + 1;
    Stages stages = {.shapes = shapes};
    for (int axis = 0; axis < 3; axis++) {
        const int64_t n = element->points[axis];
        const double *left = element->tables[axis] + (axis == d) * n * shapes;
        const double *right = element->tables[axis] + (axis == e) * n * shapes;
        stages.pairs[axis] = work;
        for (int64_t p = 0; p < n * shapes; p += shapes)
            for (int i = 0; i < shapes; i++)
                for (int j = 0; j < shapes; j++) *work++ = left[p + i] * right[p + j];
    }
    for (int i = 0; i < shapes; i++) {
        const int rest = element->order - degree(i);
        stages.first[i + 1] = stages.first[i];
        for (int j = 0; j < shapes_within(rest); j++) stages.first[i + 1] += shapes_within(rest - degree(j));
    }
    stages.planes = work, stages.lines = stages.planes + shapes * element->points[1] * element->points[2];
    stages.cubes = stages.lines + shapes * shapes * element->points[2];
    return stages;
}

/* Add `cubes` times `factor` to the lower triangle of `matrix`, or if `back`, set them from a symmetric one. */
static inline void transfer(const Stages *stages, int i, int other_i, double factor, double *matrix, int64_t row_length,
                            int back) {
    const int shapes = stages->shapes, rest = shapes - 1 - degree(i), other_rest = shapes - 1 - degree(other_i);
    int row = stages->first[i];
    for (int j = 0; j < shapes_within(rest); j++)
        for (int k = 0; k < shapes_within(rest - degree(j)); k++, row++) {
            int column = stages->first[other_i];
            for (int other_j = 0; other_j < shapes_within(other_rest); other_j++) {
                double *own = stages->cubes + ((j * shapes + other_j) * shapes + k) * shapes;
                for (int c = shapes_within(other_rest - degree(other_j)); c && column <= row; c--, column++, own++)
                    if (back)
                        *own = factor * (1 + (column < row)) * matrix[row * row_length + column];
                    else
                        matrix[row * row_length + column] += factor * *own;
            }
        }
}

VECTORISED void polynomial_products(const Element *element, int d, int e, double factor, const double *weights,
                                    double *matrix, int64_t row_length, double *work) {
    const Stages s = make_stages(element, d, e, work);
    const int64_t nx = element->points[0], ny = element->points[1], nz = element->points[2],
                  pairs = s.shapes * s.shapes;
    for (int i = 0; i < s.shapes; i++) {
        const int64_t used = shapes_within(element->order - degree(i)) * s.shapes;
        multiply(i + 1, nx, ny * nz, s.pairs[0] + i * s.shapes, 1, pairs, weights, ny * nz, s.planes, ny * nz, 0);
        for (int other = 0; other <= i; other++) {
            multiply(used, ny, nz, s.pairs[1], 1, pairs, s.planes + other * ny * nz, nz, s.lines, nz, 0);
            multiply(used, nz, pairs, s.lines, nz, 1, s.pairs[2], pairs, s.cubes, pairs, 0);
            transfer(&s, i, other, factor, matrix, row_length, 0);
        }
    }
}

VECTORISED void polynomial_form(const Element *element, int d, int e, double factor, const double *matrix,
                                int64_t row_length, double *out, double *work) {
    const Stages s = make_stages(element, d, e, work);
    const int64_t nx = element->points[0], ny = element->points[1], nz = element->points[2],
                  pairs = s.shapes * s.shapes;
    double *by_pair = s.cubes + pairs * pairs;
    for (int64_t z = 0; z < nz; z++)
        for (int64_t q = 0; q < pairs; q++) by_pair[q * nz + z] = s.pairs[2][z * pairs + q];
    for (int i = 0; i < s.shapes; i++) {
        const int64_t used = shapes_within(element->order - degree(i)) * s.shapes;
        for (int other = 0; other <= i; other++) {
            memset(s.cubes, 0, used * pairs * sizeof *s.cubes);
            transfer(&s, i, other, factor, (double *)matrix, row_length, 1);
            multiply(used, pairs, nz, s.cubes, pairs, 1, by_pair, nz, s.lines, nz, 0);
            multiply(ny, used, nz, s.pairs[1], pairs, 1, s.lines, nz, s.planes + other * ny * nz, nz, 0);
        }
        multiply(nx, i + 1, ny * nz, s.pairs[0] + i * s.shapes, pairs, 1, s.planes, ny * nz, out, ny * nz, 1);
    }
}
