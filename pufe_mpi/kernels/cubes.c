/* Fields on many elements at once. Each element has a cube of values, and one small matrix for each of its axes. */
#include "products.h"

/* `shapes` is (count, 3, 2), the matrices' rows and columns; the matrices and the cubes follow one another.
 * The matrices take a field of `size_in` values to one of `size_out`. */
typedef struct {
    int64_t count;
    const int64_t *shapes;
    const double *matrices;
    int64_t longest, size_in, size_out;
} Cubes;

/* An axis's matrix or its transpose, which takes `from` values to `to`. */
typedef struct {
    const double *entries;
    int64_t to, from, to_step, from_step;
} Map;

static inline const double *take_maps(const int64_t *shapes, const double *matrices, int transposed, Map maps[3]) {
    for (int axis = 0; axis < 3; axis++) {
        const int64_t rows = shapes[2 * axis], columns = shapes[2 * axis + 1];
        maps[axis] =
            transposed ? (Map){matrices, columns, rows, 1, columns} : (Map){matrices, rows, columns, columns, 1};
        matrices += rows * columns;
    }
    return matrices;
}

/* out (before, to, after) = or += the map along the middle axis of `in`. `work` has room for the matrix. */
static inline void along(const Map *map, int64_t before, int64_t after, const double *in, double *out, int add,
                         double *work) {
    if (after == 1) {
        for (int64_t j = 0; j < map->from; j++)
            for (int64_t i = 0; i < map->to; i++)
                work[j * map->to + i] = map->entries[i * map->to_step + j * map->from_step];
        multiply(before, map->from, map->to, in, map->from, 1, work, map->to, out, map->to, add);
        return;
    }
    for (int64_t i = 0; i < before; i++, in += map->from * after, out += map->to * after)
        multiply(map->to, map->from, after, map->entries, map->to_step, map->from_step, in, after, out, after, add);
}

/* All three matrices on each cube. `work` has room for three cubes of the longest edge. */
VECTORISED void map_cubes(const Cubes *cubes, int64_t transposed, const double *field, double *out, double *work) {
    const int64_t *shapes = cubes->shapes, longest = cubes->longest;
    const double *matrices = cubes->matrices;
    int64_t count = cubes->count;
    double *first = work, *second = work + longest * longest * longest, *room = second + longest * longest * longest;
    for (Map m[3]; count--; shapes += 6) {
        matrices = take_maps(shapes, matrices, transposed, m);
        along(m, 1, m[1].from * m[2].from, field, first, 0, room);
        along(m + 1, m[0].to, m[2].from, first, second, 0, room);
        along(m + 2, m[0].to * m[1].to, 1, second, out, 0, room);
        field += m[0].from * m[1].from * m[2].from, out += m[0].to * m[1].to * m[2].to;
    }
}

/* gradient (3, size) = `dual` times the derivatives that the square matrices give along each axis. */
VECTORISED void cube_gradients(const Cubes *cubes, const double *dual, const double *field, double *gradient,
                               double *work) {
    const int64_t *shapes = cubes->shapes, size = cubes->size_in;
    const double *matrices = cubes->matrices;
    int64_t count = cubes->count;
    for (Map m[3]; count--; shapes += 6) {
        matrices = take_maps(shapes, matrices, 0, m);
        const int64_t n = m[0].to * m[1].to * m[2].to;
        double *restrict x = gradient, *restrict y = gradient + size, *restrict z = gradient + 2 * size;
        along(m, 1, m[1].to * m[2].to, field, x, 0, work);
        along(m + 1, m[0].to, m[2].to, field, y, 0, work);
        along(m + 2, m[0].to * m[1].to, 1, field, z, 0, work);
#pragma omp simd
        for (int64_t p = 0; p < n; p++) {
            const double a = x[p], b = y[p], c = z[p];
            x[p] = dual[0] * a + dual[1] * b + dual[2] * c, y[p] = dual[3] * a + dual[4] * b + dual[5] * c;
            z[p] = dual[6] * a + dual[7] * b + dual[8] * c;
        }
        field += n, gradient += n;
    }
}

/* The adjoint, for integrals with `weights`. */
VECTORISED void cube_gradients_adjoint(const Cubes *cubes, const double *dual, const double *flux,
                                       const double *weights, double *restrict field, double *restrict work) {
    const int64_t *shapes = cubes->shapes, size = cubes->size_in;
    const double *matrices = cubes->matrices;
    int64_t count = cubes->count;
    for (Map m[3]; count--; shapes += 6) {
        matrices = take_maps(shapes, matrices, 1, m);
        const int64_t n = m[0].to * m[1].to * m[2].to;
        for (int64_t axis = 0, before = 1; axis < 3; before *= m[axis++].to) {
            const double a = dual[axis], b = dual[3 + axis], c = dual[6 + axis];
            for (int64_t p = 0; p < n; p++)
                work[p] = weights[p] * (a * flux[p] + b * flux[size + p] + c * flux[2 * size + p]);
            along(m + axis, before, n / before / m[axis].to, work, field, axis > 0, work + n);
        }
        for (int64_t p = 0; p < n; p++) field[p] /= weights[p];
        flux += n, weights += n, field += n;
    }
}
