/* Products of two of an element's polynomials, summed one axis at a time over pairs of 1D shapes. */
#include "boxes.h"
#include "products.h"

/* `pairs` is by axis (points, shapes²). Of the polynomials (i, j, k) and (i', j', k'), only i' <= i is worked on:
 * `planes` is (i', y, z) for one i, `lines` is (j', z) for one i' and j, and `cubes` is (j', k, k') for those. */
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
    stages.cubes = stages.lines + shapes * element->points[2];
    return stages;
}

/* Add `cubes` times `factor` to the lower triangle of `matrix`, or if `back`, set them from a symmetric one.
 * They belong to `count` rows from `row` on. */
static inline void transfer(const Stages *stages, int row, int count, int other_i, double factor, double *matrix,
                            int64_t row_length, int back) {
    const int shapes = stages->shapes, other_rest = shapes - 1 - degree(other_i);
    for (int k = 0; k < count; k++, row++) {
        int column = stages->first[other_i];
        for (int other_j = 0; other_j < shapes_within(other_rest); other_j++) {
            double *own = stages->cubes + (other_j * count + k) * shapes;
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
    const int64_t nx = element->points[0], ny = element->points[1], nz = element->points[2], plane = ny * nz;
    const int order = element->order, pairs = s.shapes * s.shapes;
    for (int i = 0; i < s.shapes; i++) {
        multiply(i + 1, nx, plane, s.pairs[0] + i * s.shapes, 1, pairs, weights, plane, s.planes, plane, 0);
        for (int other = 0; other <= i; other++)
            for (int j = 0, row = s.first[i], count; j < shapes_within(order - degree(i)); j++, row += count) {
                const int used = shapes_within(order - degree(other));
                const int width = s.shapes * (count = shapes_within(order - degree(i) - degree(j)));
                const double *own = s.planes + other * plane;
                multiply(used, ny, nz, s.pairs[1] + j * s.shapes, 1, pairs, own, nz, s.lines, nz, 0);
                multiply(used, nz, width, s.lines, nz, 1, s.pairs[2], pairs, s.cubes, width, 0);
                transfer(&s, row, count, other, factor, matrix, row_length, 0);
            }
    }
}

VECTORISED void polynomial_form(const Element *element, int d, int e, double factor, const double *matrix,
                                int64_t row_length, double *out, double *work) {
    const Stages s = make_stages(element, d, e, work);
    const int64_t nx = element->points[0], ny = element->points[1], nz = element->points[2], plane = ny * nz;
    const int order = element->order, pairs = s.shapes * s.shapes;
    double *by_pair = s.cubes + pairs * s.shapes;
    for (int64_t z = 0; z < nz; z++)
        for (int64_t q = 0; q < pairs; q++) by_pair[q * nz + z] = s.pairs[2][z * pairs + q];
    for (int i = 0; i < s.shapes; i++) {
        for (int other = 0; other <= i; other++)
            for (int j = 0, row = s.first[i], count; j < shapes_within(order - degree(i)); j++, row += count) {
                const int used = shapes_within(order - degree(other));
                const int width = s.shapes * (count = shapes_within(order - degree(i) - degree(j)));
                double *own = s.planes + other * plane;
                memset(s.cubes, 0, used * width * sizeof *s.cubes);
                transfer(&s, row, count, other, factor, (double *)matrix, row_length, 1);
                multiply(used, width, nz, s.cubes, width, 1, by_pair, nz, s.lines, nz, 0);
                multiply(ny, used, nz, s.pairs[1] + j * s.shapes, pairs, 1, s.lines, nz, own, nz, j > 0);
            }
        multiply(nx, i + 1, plane, s.pairs[0] + i * s.shapes, pairs, 1, s.planes, plane, out, plane, 1);
    }
}
