/* Solves with a matrix that repeats from node to node, for eigensolvers/polynomial_inverse.py. */
#include "vectors.h"

/* i times (real, imaginary) pairs. */
static inline void turn(Four *v) { *v = PICK(*v, *v, 1, 0, 3, 2) * (Four){-1, 1, -1, 1}; }
static inline void single_turn(Eight *v) {
    *v = PICK(*v, *v, 1, 0, 3, 2, 5, 4, 7, 6) * (Eight){-1, 1, -1, 1, -1, 1, -1, 1};
}

#define TEMPLATE "lattice.h"
#include "precisions.h"
