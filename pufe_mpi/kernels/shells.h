/* Atom-centred functions on chunks of points; shell_chunks.h has the details. */
#pragma once
#include "vectors.h"

#define CHUNK 72 /* points at a time: a multiple of eight */

enum { VALUES = 1, GRADIENTS = 2, LAPLACIANS = 4 };

typedef struct {
    double step;                /* knot spacing of every spline */
    const double *cubics;       /* four coefficients an interval */
    const float *single_cubics; /* the same */
    const int64_t *shells;      /* l, first interval, intervals; a zero interval follows each spline */
    const int64_t *terms;       /* (lm, axis, 2): the two harmonics of order l - 1 in each derivative */
    const double *factors;
} Table;

/* Each item is (site, shell, first row); those of one site are adjacent. */
typedef struct {
    const Table *table;
    const double *centres;
    const int64_t *items;
    int64_t count, rows;
} Shells;

/* `count` is padded to a multiple of eight, by points whose `scale` is zero. */
typedef struct {
    double points[3][CHUNK], scale[CHUNK];
    int count;
} Chunk;

static inline int reaches(const Table *table, int64_t shell, double distance2) {
    const double radius = table->shells[3 * shell + 2] * table->step;
    return distance2 < radius * radius;
}

/* out (1 or with GRADIENTS 4, rows, CHUNK) = or += the items of one `kind` times the scale. Without `add`, no two may
 * share a row, and other rows are left alone. */
void tabulate_chunk(const Shells *shells, const Chunk *chunk, int kind, int add, double *out);
void single_tabulate_chunk(const Shells *shells, const Chunk *chunk, int kind, int add, float *out);

/* The adjoint. With L = sum of `factors` times what that gives, and d = point - centre, add dL/dd_i, summed over the
 * points, to by_site (sites, 3), and d_j dL/dd_i to virial (3, 3). */
void differentiate_chunk(const Shells *shells, const Chunk *chunk, int kind, const double *factors, double *by_site,
                         double *virial);
void single_differentiate_chunk(const Shells *shells, const Chunk *chunk, int kind, const float *factors,
                                double *by_site, double *virial);
