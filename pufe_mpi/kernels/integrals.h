/* The integrals of integrals.c, for one Real. */
#include "workspace.h"

#define PANEL (3 * LANES) /* columns of a triangle at a time */

/* matrices (terms, size, size) = the integrals with `weights` (terms, points). */
VECTORISED int NAMED(element_matrices)(const Element *element, Functions *functions, int64_t plain, int64_t sloped,
                                       const double *weights, double *matrices) {
    const int64_t n = element->polynomials, size = n + functions->size, points = all_points(element);
    const int kind = (plain ? VALUES : 0) | (sloped ? GRADIENTS : 0);
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, 0, 0, VALUES | GRADIENTS)) return 1;
    memset(matrices, 0, (plain + sloped) * size * size * sizeof *matrices);
    for (int64_t t = 0; t < plain + sloped; t++)
        for (int d = t < plain ? -1 : 0, end = t < plain ? 0 : 3; d < end; d++)
            for (int e = d < 0 ? -1 : 0; e < end; e++) {
                const double factor = d < 0 ? 1 : metric(element, d, e);
                if (factor)
                    polynomial_products(element, d, e, factor, weights + t * points, matrices + t * size * size, size,
                                        work->polynomial);
            }
    for (const Present *own = &work->own; NAMED(advance)(work, kind);) {
        const int64_t width = own->width, count = work->box.points;
        const Real *f[4];
        if (own->size) NAMED(load)(work, own, kind, work->f, f);
        for (int64_t t = 0; own->size && t < plain + sloped; t++) {
            const double *weight = weights + t * points;
            double *matrix = matrices + t * size * size;
            for (int c = t >= plain; c < (t < plain ? 1 : 4); c++) {
                NAMED(weigh)(work, 1, weight, f[c], width, work->g, 0);
                for (int64_t a = 0; a < width; a += PANEL)
                    if (a < own->size)
                        NAMED(multiply)(own->size - a, count, least(PANEL, width - a), work->g + a, 1, width, f[c] + a,
                                        width, work->square + a * width + a, width, c > 1);
            }
            if (t < plain) NAMED(moments)(work, work->g, width, -1, 0);
            for (int d = 0; t >= plain && d < 3; d++) {
                for (int j = 0, add = 0; j < 3; j++)
                    if (element->dual[3 * j + d])
                        NAMED(weigh)(work, element->dual[3 * j + d], weight, f[1 + j], width, work->g, add++);
                NAMED(moments)(work, work->g, width, d, d > 0);
            }
            for (int64_t i = 0; i < n; i++)
                NAMED(scatter)(work->mixed + i * width, matrix + i * size + n, own, own->size);
            for (int64_t a = 0; a < own->size; a++)
                NAMED(scatter)(work->square + a * width, matrix + (n + own->members[a]) * size + n, own, a + 1);
        }
    }
    for (int64_t t = 0; t < plain + sloped; t++) mirror(matrices + t * size * size, n, size);
    return 0;
}

/* Take `mixed` and `square` from a symmetric matrix; with `half`, only its lower triangle and half its diagonal. */
static inline void NAMED(take_matrix)(Work *work, const double *matrix, int half) {
    const Present *own = &work->own;
    const int64_t n = work->element->polynomials, size = n + own->all->size;
    for (int64_t i = 0; i < n; i++)
        NAMED(gather)(work->mixed + i * own->width, matrix + i * size + n, 1, own, own->size);
    for (int64_t a = 0; a < own->size; a++) {
        Real *row = work->square + a * own->width;
        NAMED(gather)(row, matrix + (n + own->members[a]) * size + n, 1, own, half ? a + 1 : own->size);
        if (half) row[a] /= 2;
    }
}

/* The adjoint: out (terms, points) = the sums over symmetric `matrices`, times the weights of the points. */
VECTORISED int NAMED(element_fields)(const Element *element, Functions *functions, int64_t plain, int64_t sloped,
                                     const double *matrices, double *out) {
    const int64_t size = element->polynomials + functions->size, points = all_points(element);
    const int kind = (plain ? VALUES : 0) | (sloped ? GRADIENTS : 0);
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, 0, 0, VALUES | GRADIENTS)) return 1;
    memset(out, 0, (plain + sloped) * points * sizeof *out);
    for (int64_t t = 0; t < plain + sloped; t++)
        for (int d = t < plain ? -1 : 0, end = t < plain ? 0 : 3; d < end; d++)
            for (int e = d < 0 ? -1 : 0; e < end; e++) {
                const double factor = d < 0 ? 1 : metric(element, d, e);
                if (factor)
                    polynomial_form(element, d, e, factor, matrices + t * size * size, size, out + t * points,
                                    work->polynomial);
            }
    for (const Present *own = &work->own; NAMED(advance)(work, kind);) {
        const int64_t width = own->width, count = work->box.points;
        const Real *f[4];
        if (own->size) NAMED(load)(work, own, kind, work->f, f);
        for (int64_t t = 0; own->size && t < plain + sloped; t++) {
            NAMED(take_matrix)(work, matrices + t * size * size, 1);
            if (t < plain)
                NAMED(expand)(work, work->g, width, -1);
            else
                NAMED(expand_gradients)(work, work->g + PART, width);
            for (int c = t >= plain; c < (t < plain ? 1 : 4); c++) {
                Real *partner = work->g + c * PART;
                for (int64_t a = 0; a < own->size; a += PANEL)
                    NAMED(multiply)(count, own->size - a, least(PANEL, width - a), f[c] + a, width, 1,
                                    work->square + a * width + a, width, partner + a, width, 1);
                for (int p = 0; p < count; p++)
                    out[t * points + work->box.index[p]] +=
                        2 * NAMED(dot)(partner + p * width, f[c] + p * width, width);
            }
        }
    }
    return 0;
}

/* What the polynomials' gradients add to the virial of one sloped term, as the strain turns them. */
static inline void NAMED(turn_polynomials)(Work *work, const double *matrix, const double *weights, double *virial) {
    const Element *element = work->element;
    const int64_t points = all_points(element), size = element->polynomials + work->own.all->size;
    double *field = work->polynomial + polynomial_room(element);
    for (int d = 0; d < 3; d++)
        for (int e = 0; e < 3; e++) {
            double sum = 0;
            memset(field, 0, points * sizeof *field);
            polynomial_form(element, d, e, 1, matrix, size, field, work->polynomial);
#pragma omp simd reduction(+ : sum)
            for (int64_t p = 0; p < points; p++) sum += weights[p] * field[p];
            for (int i = 0; i < 9; i++) {
                const double *left = element->dual + i / 3 * 3, *right = element->dual + i % 3 * 3;
                virial[i] -= sum * (left[d] * right[e] + left[e] * right[d]);
            }
        }
}

/* Add the derivatives of the sum of symmetric `matrices` times those of `element_matrices`, as `differentiate` does. */
VECTORISED int NAMED(element_derivatives)(const Element *element, Functions *functions, int64_t plain, int64_t sloped,
                                          const double *matrices, const double *weights, double *by_site,
                                          double *virial) {
    const int64_t size = element->polynomials + functions->size, points = all_points(element);
    const int kind = VALUES | (sloped ? GRADIENTS : 0);
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, 0, 0, VALUES | GRADIENTS)) return 1;
    for (int64_t t = plain; t < plain + sloped; t++)
        NAMED(turn_polynomials)(work, matrices + t * size * size, weights + t * points, virial);
    for (const Present *own = &work->own; NAMED(advance)(work, kind);) {
        const int64_t width = own->width, count = work->box.points;
        const Real *f[4];
        if (!own->size) continue;
        NAMED(load)(work, own, kind, work->f, f);
        if (!plain) memset(work->h, 0, count * width * sizeof(Real));
        for (int64_t t = 0; t < plain + sloped; t++) {
            const double *weight = weights + t * points;
            NAMED(take_matrix)(work, matrices + t * size * size, 0);
            if (t < plain)
                NAMED(expand)(work, work->g, width, -1);
            else
                NAMED(expand_gradients)(work, work->g + PART, width);
            for (int c = t >= plain; c < (t < plain ? 1 : 4); c++) {
                Real *partner = work->g + c * PART;
                for (int p = 0; c && p < count; p++)
                    for (int j = 0; j < 3; j++)
                        virial[3 * (c - 1) + j] -= 2 * weight[work->box.index[p]] *
                                                   NAMED(dot)(partner + p * width, f[1 + j] + p * width, width);
                NAMED(multiply)(count, own->size, width, f[c], width, 1, work->square, width, partner, width, 1);
                NAMED(weigh)(work, 2, weight, partner, width, work->h + c * PART, t > (c ? plain : 0));
            }
        }
        NAMED(pull)(work, own, kind, work->h, by_site, virial);
    }
    return 0;
}

/* matrix (size, the others' size) += the overlaps with other functions. */
VECTORISED int NAMED(element_overlaps)(const Element *element, Functions *functions, Functions *others,
                                       double *matrix) {
    const int64_t n = element->polynomials;
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, others, 0, VALUES)) return 1;
    for (const Present *own = &work->own, *other = &work->other; NAMED(advance)(work, 0);) {
        const int64_t width = other->width;
        const Real *f[4], *g[4];
        if (!other->size) continue;
        NAMED(load)(work, own, VALUES, work->f, f), NAMED(load)(work, other, VALUES, work->g, g);
        NAMED(moments)(work, g[0], width, -1, 0);
        NAMED(multiply)(own->size, work->box.points, width, f[0], 1, own->width, g[0], width, work->square, width, 0);
        for (int64_t i = 0; i < n; i++)
            NAMED(scatter)(work->mixed + i * width, matrix + i * others->size, other, other->size);
        for (int64_t a = 0; a < own->size; a++)
            NAMED(scatter)(work->square + a * width, matrix + (n + own->members[a]) * others->size, other, other->size);
    }
    return 0;
}

/* Add the derivatives of the sum of `matrix` times those overlaps: by the sites of both sets, and to one virial. */
VECTORISED int NAMED(overlap_derivatives)(const Element *element, Functions *functions, Functions *others,
                                          const double *matrix, double *by_site, double *by_other_site,
                                          double *virial) {
    const int64_t n = element->polynomials, columns = others->size;
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, others, 0, VALUES)) return 1;
    for (const Present *own = &work->own, *other = &work->other; NAMED(advance)(work, 0);) {
        const int64_t width = other->width, count = work->box.points;
        const Real *f[4], *g[4];
        if (!other->size) continue;
        NAMED(load)(work, own, VALUES, work->f, f), NAMED(load)(work, other, VALUES, work->g, g);
        for (int64_t i = 0; i < n; i++)
            NAMED(gather)(work->mixed + i * width, matrix + i * columns, 1, other, other->size);
        for (int64_t a = 0; a < own->size; a++)
            NAMED(gather)(work->square + a * width, matrix + (n + own->members[a]) * columns, 1, other, other->size);
        NAMED(expand)(work, work->h, width, -1);
        NAMED(multiply)(count, own->size, width, f[0], own->width, 1, work->square, width, work->h, width, 1);
        NAMED(pull)(work, other, VALUES, work->h, by_other_site, virial);
        for (int64_t b = 0; b < other->size; b++)
            NAMED(gather)(work->square + b * own->width, matrix + n * columns + other->members[b], columns, own,
                          own->size);
        NAMED(multiply)(count, other->size, own->width, g[0], width, 1, work->square, own->width, work->h,
                        own->width, 0);
        NAMED(pull)(work, own, VALUES, work->h, by_site, virial);
    }
    return 0;
}

/* out (1 or for GRADIENTS 3, columns, points) += the functions, of one `kind`, times `coefficients` (size, columns). */
VECTORISED int NAMED(element_sums)(const Element *element, Functions *functions, int64_t kind, int64_t columns,
                                   const double *coefficients, double *out) {
    const int64_t width = padded(columns), points = all_points(element);
    Work space, *work = &space;
    if (!NAMED(open)(work, element, functions, 0, columns, kind)) return 1;
    for (const Present *own = &work->own; NAMED(advance)(work, 0);) {
        const Real *f[4];
        if (!own->size) continue;
        NAMED(load)(work, own, kind, work->f, f);
        for (int64_t a = 0; a < own->size; a++)
            for (int64_t c = 0; c < width; c++)
                work->square[a * width + c] = c < columns ? coefficients[own->members[a] * columns + c] : 0;
        for (int part = 0; part < (kind == GRADIENTS ? 3 : 1); part++) {
            const Real *table = f[part + (kind == GRADIENTS)];
            NAMED(multiply)(work->box.points, own->size, width, table, own->width, 1, work->square, width, work->g,
                            width, 0);
            for (int64_t c = 0; c < columns; c++)
                for (int p = 0; p < work->box.points; p++)
                    out[(part * columns + c) * points + work->box.index[p]] += work->g[p * width + c];
        }
    }
    return 0;
}
