#include "boxes.h"

#define EACH(p) for (int p = 0; p < n; p++)

static inline int boxes_along(const Element *element, int axis) { return (element->points[axis] + EDGE - 1) / EDGE; }

int64_t count_boxes(const Element *e) { return boxes_along(e, 0) * boxes_along(e, 1) * boxes_along(e, 2); }

int next_box(const Element *element, Box *box) {
    int64_t rest = ++box->number;
    for (int axis = 2; axis >= 0; axis--) {
        const int count = boxes_along(element, axis), place = rest % count, n = element->points[axis];
        box->start[axis] = place * n / count, box->shape[axis] = (place + 1) * n / count - box->start[axis];
        rest /= count;
    }
    box->points = 0;
    for (int x = box->start[0]; x < box->start[0] + box->shape[0]; x++)
        for (int y = box->start[1]; y < box->start[1] + box->shape[1]; y++)
            for (int z = box->start[2]; z < box->start[2] + box->shape[2]; z++)
                box->index[box->points++] = (x * element->points[1] + y) * element->points[2] + z;
    return !rest;
}

/* Cartesian and the element's own coordinates, each (3, n), and the roots of the weights. */
typedef struct {
    double points[3 * MOST_POINTS], local[3 * MOST_POINTS], scale[MOST_POINTS];
} Places;

/* Points past the box's last have no weight. */
static inline void find_places(const Element *element, const Box *box, int first, int n, Places *places) {
    int at[3] = {first / box->shape[2] / box->shape[1], first / box->shape[2] % box->shape[1], first % box->shape[2]};
    EACH(p) {
        places->scale[p] = first + p < box->points;
        for (int axis = 0; axis < 3; axis++) {
            places->local[axis * n + p] = element->nodes[axis][box->start[axis] + at[axis]];
            places->scale[p] *= element->roots[axis][box->start[axis] + at[axis]];
        }
        for (int axis = 2; axis >= 0 && ++at[axis] == box->shape[axis]; axis--) at[axis] = 0;
    }
    const double *t = places->local, *e = element->edges;
    for (int j = 0; j < 3; j++)
        EACH(p)
            places->points[j * n + p] =
                element->corner[j] + t[p] * e[j] + t[n + p] * e[3 + j] + t[2 * n + p] * e[6 + j];
}

static inline int64_t item_size(const Functions *all, const int64_t *item) {
    return 2 * all->table->shells[3 * item[1]] + 1;
}

/* Fill in `reached`, `widest` and `stored`. */
VECTORISED void survey_boxes(const Element *element, Functions *all) {
    Places places;
    for (Box box = {.number = -1}; next_box(element, &box);) {
        int64_t size = 0;
        double distance2 = 0;
        find_places(element, &box, 0, box.points, &places);
        for (int64_t i = 0; i < all->count; i++) {
            const int64_t *item = all->items + 3 * i;
            if (!i || item[0] != item[-3])
                distance2 = nearest2(places.points, box.points, box.points, all->centres + 3 * item[0]);
            const int reached = all->reached[box.number * all->count + i] = reaches(all->table, item[1], distance2);
            size += reached * item_size(all, item);
        }
        const int64_t width = padded(all->hats ? all->size : size);
        all->stored += width * box.points, all->widest = width > all->widest ? width : all->widest;
    }
}

void choose_present(const Box *box, Present *present) {
    const Functions *all = present->all;
    present->count = present->size = 0;
    for (int64_t i = 0; i < all->count; i++) {
        if (!all->reached[box->number * all->count + i]) continue;
        const int64_t *item = all->items + 3 * i;
        int64_t *own = present->items + 3 * present->count++;
        own[0] = item[0], own[1] = item[1], own[2] = all->hats ? item[2] : present->size;
        for (int64_t m = 0; !all->hats && m < item_size(all, item); m++)
            present->members[present->size++] = item[2] + m;
    }
    for (; all->hats && present->size < all->size; present->size++) present->members[present->size] = present->size;
    present->width = padded(present->size), present->offset = present->next_offset;
    present->next_offset += present->width * box->points;
}

/* For each corner: the hat, its Cartesian gradient, and half its Laplacian. */
static inline void find_hats(const Element *element, const Places *places, int n, double hats[8][5][CHUNK]) {
    const double *dual = element->dual;
    memset(hats, 0, 8 * sizeof hats[0]);
    for (int corner = 0; corner < 8; corner++) EACH(p) {
        double value[3], slope[3];
        for (int a = 0; a < 3; a++) {
            slope[a] = corner >> (2 - a) & 1 ? 1 : -1;
            value[a] = slope[a] * places->local[a * n + p] + (slope[a] < 0);
        }
        hats[corner][0][p] = value[0] * value[1] * value[2];
        for (int a = 0; a < 3; a++) {
            const int b = (a + 1) % 3, c = (a + 2) % 3;
            for (int j = 0; j < 3; j++) {
                hats[corner][1 + j][p] += dual[3 * j + a] * slope[a] * value[b] * value[c];
                hats[corner][4][p] += dual[3 * j + a] * dual[3 * j + b] * slope[a] * slope[b] * value[c];
            }
        }
    }
}

static inline void tabulate_items(const Present *present, const Places *places, int n, int64_t rows, int kind,
                                  double *out) {
    const Functions *all = present->all;
    memset(out, 0, (kind & GRADIENTS ? 4 : 1) * rows * n * sizeof *out);
    tabulate(all->table, places->points, places->scale, n, all->centres, present->items, present->count, rows, out,
             kind & GRADIENTS ? out + rows * n : 0, kind == LAPLACIANS);
}

VECTORISED void tabulate_chunk(const Element *element, const Box *box, int first, const Present *present, int kind,
                               double *out) {
    const Functions *all = present->all;
    const int n = chunk_size(box, first);
    Places places;
    find_places(element, box, first, n, &places);
    if (!all->hats) {
        tabulate_items(present, &places, n, present->width, kind, out);
        return;
    }
    const int64_t part = all->rows * n, out_part = present->width * n;
    double hats[8][5][CHUNK], *shells = present->scratch;
    find_hats(element, &places, n, hats);
    tabulate_items(present, &places, n, all->rows, kind == VALUES ? VALUES : GRADIENTS, shells);
    if (kind == LAPLACIANS) tabulate_items(present, &places, n, all->rows, kind, shells + 4 * part);
    memset(out, 0, (kind & GRADIENTS ? 4 : 1) * out_part * sizeof *out);
    for (int64_t a = 0; a < all->size; a++, out += n) {
        const double(*hat)[CHUNK] = hats[all->hats[2 * a]], *s = shells + all->hats[2 * a + 1] * n;
        if (kind == LAPLACIANS)
            EACH(p)
                out[p] = hat[0][p] * s[4 * part + p] + 2 * (hat[4][p] * s[p] + hat[1][p] * s[part + p] +
                                                            hat[2][p] * s[2 * part + p] + hat[3][p] * s[3 * part + p]);
        else
            EACH(p) out[p] = hat[0][p] * s[p];
        for (int j = 1; kind & GRADIENTS && j < 4; j++)
            EACH(p) out[j * out_part + p] = hat[0][p] * s[j * part + p] + hat[j][p] * s[p];
    }
}

VECTORISED void differentiate_chunk(const Element *element, const Box *box, int first, const Present *present, int kind,
                                    const double *factors, double *by_site, double *virial) {
    const Functions *all = present->all;
    const int n = chunk_size(box, first);
    const int64_t rows = all->hats ? all->rows : present->width, part = rows * n, in_part = present->width * n;
    Places places;
    find_places(element, box, first, n, &places);
    if (all->hats) {
        double hats[8][5][CHUNK], *of_shells = present->scratch, *shells = of_shells + 4 * part;
        find_hats(element, &places, n, hats);
        tabulate_items(present, &places, n, rows, VALUES, shells);
        memset(of_shells, 0, 4 * part * sizeof *of_shells);
        for (int64_t a = 0; a < all->size; a++, factors += n) {
            const double(*hat)[CHUNK] = hats[all->hats[2 * a]], *s = shells + all->hats[2 * a + 1] * n;
            double *to = of_shells + all->hats[2 * a + 1] * n;
            EACH(p) to[p] += hat[0][p] * factors[p];
            for (int j = 1; kind & GRADIENTS && j < 4; j++) EACH(p) {
                const double b = factors[j * in_part + p];
                to[p] += hat[j][p] * b, to[j * part + p] += hat[0][p] * b;
                for (int i = 0; i < 3; i++) virial[3 * i + j - 1] -= hat[1 + i][p] * s[p] * b;
            }
        }
        factors = of_shells;
    }
    differentiate(all->table, places.points, places.scale, n, all->centres, present->items, present->count, rows,
                  factors, kind & GRADIENTS ? factors + part : 0, by_site, virial);
}
