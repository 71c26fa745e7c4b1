/* Atom-centred functions on batches of points; shells.c has the details. */
#pragma once
#include "vectors.h"

#define CHUNK 72 /* points at a time: a multiple of four */

typedef struct {
    double step;              /* knot spacing of every spline */
    const double *cubics;     /* four coefficients an interval */
    const int64_t *shells;    /* l, first interval, intervals; a zero interval follows each spline */
    const int64_t *term_ends; /* the harmonic terms of order l are term_ends[l - 1] .. term_ends[l] */
    const int64_t *terms;     /* lm, axis, lm of order l - 1 */
    const double *factors;
} Table;

/* The least squared distance from `centre` to n points (3, stride). */
static inline double nearest2(const double *points, int64_t stride, int n, const double *centre) {
    double least = 1e300;
#pragma omp simd reduction(min : least)
    for (int p = 0; p < n; p++) {
        const double x = points[p] - centre[0], y = points[stride + p] - centre[1];
        const double z = points[2 * stride + p] - centre[2], r2 = x * x + y * y + z * z;
        least = r2 < least ? r2 : least;
    }
    return least;
}

static inline int reaches(const Table *table, int64_t shell, double distance2) {
    const double radius = table->shells[3 * shell + 2] * table->step;
    return distance2 < radius * radius;
}

void tabulate(const Table *table, const double *points, const double *scale, int64_t size, const double *centres,
              const int64_t *items, int64_t count, int64_t rows, double *values, double *gradients, int64_t laplacian);
void differentiate(const Table *table, const double *points, const double *scale, int64_t size, const double *centres,
                   const int64_t *items, int64_t count, int64_t rows, const double *a, const double *b, double *by_site,
                   double *virial);
