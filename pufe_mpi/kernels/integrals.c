/* An element's integrals, each in double precision and, with "single_" before its name, in single.
 *
 * Matrices are over the polynomials and then the atom-centred functions. A call has several terms: first `plain` ones,
 * of products f g, then `sloped` ones, of products grad f . grad g. Each returns 1 if there is no memory for it.
 */
#include <stdlib.h>

#include "boxes.h"
#include "products.h"

/* The address sanitizer sees only whole allocations, unless it is told of the gaps between their pieces. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes) (void)0
#endif

/* One allocation, handed out in pieces. With no `start` it only counts. */
typedef struct {
    char *start;
    size_t used;
} Room;

static inline void *take(Room *room, size_t bytes) {
    char *piece = room->start ? room->start + room->used : 0;
    room->used += (bytes + 63) / 64 * 64 + 64;
    if (piece) ASAN_POISON_MEMORY_REGION(piece + bytes, 64);
    return piece;
}

static inline Present make_present(Functions *all, Room *room) {
    Present present = {.all = all, .items = take(room, 24 * all->count), .members = take(room, 8 * all->size)};
    present.scratch = take(room, all->hats ? 8 * 5 * CHUNK * all->rows : 0);
    return present;
}

static inline double metric(const Element *element, int d, int e) {
    const double *dual = element->dual, sum = dual[d] * dual[e] + dual[3 + d] * dual[3 + e] + dual[6 + d] * dual[6 + e];
    return sum * sum > 1e-28 ? sum : 0;
}

/* Complete a matrix that has the polynomials' rows right of their block, and the lower triangle elsewhere. */
static inline void mirror(double *matrix, int64_t polynomials, int64_t size) {
    for (int64_t band = 0; band < size; band += 8)
        for (int64_t j = 0; j < least(band + 8, size); j++)
            for (int64_t i = band > j ? band : j; i < least(band + 8, size); i++)
                if (j < polynomials && i >= polynomials)
                    matrix[i * size + j] = matrix[j * size + i];
                else
                    matrix[j * size + i] = matrix[i * size + j];
}

#define TEMPLATE "integrals.h"
#include "precisions.h"
