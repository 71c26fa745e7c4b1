#include "boxes.h"

#define EACH(p) for (int p = 0; p < n; p++)

static inline int boxes_along(const Element *element, int axis) { return (element->points[axis] + EDGE - 1) / EDGE; }

int64_t count_boxes(const Element *element) {
    return boxes_along(element, 0) * boxes_along(element, 1) * boxes_along(element, 2);
}

int next_box(const Element *element, Box *box) {
    int64_t rest = ++box->number;
    for (int axis = 2; axis >= 0; axis--) {
        const int count = boxes_along(element, axis), place = rest % count, n = element->points[axis];
        box->start[axis] = place * n / count, box->shape[axis] = (place + 1) * n / count - box->start[axis];
        rest /= count;
    }
    box->points = box->placed = 0;
    for (int x = box->start[0]; x < box->start[0] + box->shape[0]; x++)
        for (int y = box->start[1]; y < box->start[1] + box->shape[1]; y++)
            for (int z = box->start[2]; z < box->start[2] + box->shape[2]; z++)
                box->index[box->points++] = (x * element->points[1] + y) * element->points[2] + z;
    return !rest;
}

static inline void place_points(const Element *element, Box *box) {
    const double *edges = element->edges, *const *nodes = element->nodes, *const *roots = element->roots;
    Chunk *chunk = box->chunks;
    int p = 0;
    if (box->placed++) return;
    for (int x = box->start[0]; x < box->start[0] + box->shape[0]; x++)
        for (int y = box->start[1]; y < box->start[1] + box->shape[1]; y++) {
            double line[3], scale = roots[0][x] * roots[1][y];
            for (int j = 0; j < 3; j++)
                line[j] = element->corner[j] + nodes[0][x] * edges[j] + nodes[1][y] * edges[3 + j];
            for (int z = box->start[2]; z < box->start[2] + box->shape[2]; z++, p++) {
                if (p == CHUNK) chunk++->count = CHUNK, p = 0;
                const double t = nodes[2][z];
                for (int j = 0; j < 3; j++) chunk->points[j][p] = line[j] + t * edges[6 + j];
                chunk->scale[p] = scale * roots[2][z];
            }
        }
    for (chunk->count = padded(p); p < chunk->count; chunk->scale[p++] = 0)
        for (int j = 0; j < 3; j++) chunk->points[j][p] = chunk->points[j][0];
}

/* The least squared distance from `centre` to the points. */
static inline double nearest2(const Box *box, const double *centre) {
    double nearest = 1e300;
    for (const Chunk *chunk = box->chunks; (chunk - box->chunks) * CHUNK < box->points; chunk++) {
        const int n = chunk->count;
#pragma omp simd reduction(min : nearest)
        EACH(p) {
            const double x = chunk->points[0][p] - centre[0], y = chunk->points[1][p] - centre[1];
            const double z = chunk->points[2][p] - centre[2], r2 = x * x + y * y + z * z;
            nearest = r2 < nearest ? r2 : nearest;
        }
    }
    return nearest;
}

static inline int64_t item_size(const Functions *all, const int64_t *item) {
    return 2 * all->table->shells[3 * item[1]] + 1;
}

/* Fill in `reached`, `widest` and `stored`. */
VECTORISED void survey_boxes(const Element *element, Functions *all) {
    for (Box box = {.number = -1}; next_box(element, &box);) {
        int64_t size = 0;
        double distance2 = 0;
        place_points(element, &box);
        for (int64_t i = 0; i < all->count; i++) {
            const int64_t *item = all->items + 3 * i;
            if (!i || item[0] != item[-3]) distance2 = nearest2(&box, all->centres + 3 * item[0]);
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
typedef double Hats[8][5][CHUNK];

/* On the chunk from point `first` of the box. */
static inline void find_hats(const Element *element, const Box *box, int first, Hats hats) {
    const double *dual = element->dual;
    const int n = least(CHUNK, box->points - first);
    double local[3][CHUNK];
    EACH(p)
        for (int a = 2, rest = box->index[first + p]; a >= 0; rest /= element->points[a--])
            local[a][p] = element->nodes[a][rest % element->points[a]];
    memset(hats, 0, 8 * sizeof hats[0]);
    for (int corner = 0; corner < 8; corner++) EACH(p) {
        double value[3], slope[3];
        for (int a = 0; a < 3; a++) {
            slope[a] = corner >> (2 - a) & 1 ? 1 : -1;
            value[a] = slope[a] * local[a][p] + (slope[a] < 0);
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

#define TEMPLATE "box_tables.h"
#include "precisions.h"
