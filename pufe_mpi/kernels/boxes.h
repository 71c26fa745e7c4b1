/* An element's quadrature points are worked on in small boxes, each with only the functions that reach it.
 * Every tabulated function carries the root of the points' weights, so that a plain product of two is an integral. */
#pragma once
#include "shells.h"

#define EDGE 6 /* points */
#define MOST_POINTS (EDGE * EDGE * EDGE)

typedef struct {
    int64_t points[3], order, polynomials;
    const double *nodes[3], *roots[3];
    const double *tables[3];            /* (2, points, order + 1): the 1D shapes and their slopes */
    const double *corner, *edges, *dual; /* as in mesh.py */
} Element;

/* Function a is row a of the items, or with `hats`, the hat of corner hats[a][0] times row hats[a][1]. */
typedef struct {
    const Table *table;
    const double *centres;
    const int64_t *items, *hats;
    int64_t count, rows, size;
    uint8_t *reached;       /* (boxes, count) */
    int64_t widest, stored; /* the most `width` of a box, and the sum of width times points */
    float *kept[2];         /* null, or room for the values and for the gradients */
    int64_t filled[2];
} Functions;

typedef struct {
    int64_t number;
    int start[3], shape[3], points, placed;
    int32_t index[MOST_POINTS];        /* of each point in the element */
    Chunk chunks[MOST_POINTS / CHUNK]; /* once they are `placed`; their scale is the root of the weights */
} Box;

/* Those of `all` that reach a box. `width` is `size`, padded; `offset` counts what earlier boxes have stored. */
typedef struct {
    Functions *all;
    int64_t *items, *members, count, size, width, offset, next_offset;
    double *scratch;
} Present;

static inline int64_t padded(int64_t count) { return (count + 7) / 8 * 8; }
static inline int64_t all_points(const Element *e) { return e->points[0] * e->points[1] * e->points[2]; }

/* Serendipity: the polynomials are the 1D shapes (i, j, k), in that order, whose bubbles' degrees sum to the order. */
static inline int degree(int shape) { return shape > 1 ? shape : 0; }
static inline int shapes_within(int degrees) { return (degrees > 1 ? degrees : 1) + 1; }

/* Start with number = -1. Returns 0 after the last. */
int next_box(const Element *element, Box *box);
void choose_present(const Box *box, Present *present);

/* Fill the parts of `table` that `kind` asks for, `part` apart: the values or Laplacians, then the gradients.
 * `work` has room for (4, width, CHUNK). */
void tabulate_box(const Element *element, Box *box, const Present *present, int kind, double *work, double *table,
                  int64_t part);
void single_tabulate_box(const Element *element, Box *box, const Present *present, int kind, float *work, float *table,
                         int64_t part);
/* The adjoint, for factors in such a table; by_site and virial are as `differentiate_chunk` has them. */
void differentiate_box(const Element *element, Box *box, const Present *present, int kind, double *work, double *table,
                       int64_t part, double *by_site, double *virial);
void single_differentiate_box(const Element *element, Box *box, const Present *present, int kind, float *work,
                              float *table, int64_t part, double *by_site, double *virial);

/* Add to the lower triangle of `matrix` the integrals of factor weights N_i N_j, with the slope of N_i along mesh axis
 * d and that of N_j along e; -1 is for no slope. `work` has room for `polynomial_room`. */
static inline int64_t polynomial_room(const Element *e) {
    const int64_t pairs = (e->order + 1) * (e->order + 1), *n = e->points;
    return pairs * (n[0] + n[1] + 3 * n[2] + pairs) + (e->order + 1) * n[1] * n[2];
}
void polynomial_products(const Element *element, int d, int e, double factor, const double *weights, double *matrix,
                         int64_t row_length, double *work);
/* The adjoint, for a symmetric matrix: add to `out` on the points. */
void polynomial_form(const Element *element, int d, int e, double factor, const double *matrix, int64_t row_length,
                     double *out, double *work);
