/* Compiles a kernel a second time for AVX2, which the loader picks where the processor has it.
 * With BASELINE_ONLY there is only the other version, so that it can be tested on any processor. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(BASELINE_ONLY)
#define VECTORISED __attribute__((flatten))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define VECTORISED
#endif

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef float FourFloats __attribute__((vector_size(16), aligned(4), may_alias));
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

#define UNROLLED _Pragma("GCC unroll 12")

#if defined(__clang__) || __GNUC__ >= 12
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (__typeof__((a) < (b))){__VA_ARGS__})
#endif

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline void *aligned(void *start) { return (char *)start + -(uintptr_t)start % 64; }

static inline void transpose(Four v[4]) {
    const Four a = PICK(v[0], v[1], 0, 4, 2, 6), b = PICK(v[0], v[1], 1, 5, 3, 7);
    const Four c = PICK(v[2], v[3], 0, 4, 2, 6), d = PICK(v[2], v[3], 1, 5, 3, 7);
    v[0] = PICK(a, c, 0, 1, 4, 5), v[1] = PICK(b, d, 0, 1, 4, 5);
    v[2] = PICK(a, c, 2, 3, 6, 7), v[3] = PICK(b, d, 2, 3, 6, 7);
}

/* The vectors' lower halves, and their upper halves. */
static inline void transpose_halves(Eight v[4]) {
    const Eight a = PICK(v[0], v[1], 0, 8, 1, 9, 4, 12, 5, 13), b = PICK(v[0], v[1], 2, 10, 3, 11, 6, 14, 7, 15);
    const Eight c = PICK(v[2], v[3], 0, 8, 1, 9, 4, 12, 5, 13), d = PICK(v[2], v[3], 2, 10, 3, 11, 6, 14, 7, 15);
    v[0] = PICK(a, c, 0, 1, 8, 9, 4, 5, 12, 13), v[1] = PICK(a, c, 2, 3, 10, 11, 6, 7, 14, 15);
    v[2] = PICK(b, d, 0, 1, 8, 9, 4, 5, 12, 13), v[3] = PICK(b, d, 2, 3, 10, 11, 6, 7, 14, 15);
}

static inline void single_transpose(Eight v[8]) {
    transpose_halves(v), transpose_halves(v + 4);
    UNROLLED for (int i = 0; i < 4; i++) {
        const Eight a = v[i], b = v[4 + i];
        v[i] = PICK(a, b, 0, 1, 2, 3, 8, 9, 10, 11), v[4 + i] = PICK(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

static inline double sum_of_lanes(const Four *v) { return ((*v)[0] + (*v)[2]) + ((*v)[1] + (*v)[3]); }

static inline double single_sum_of_lanes(const Eight *v) {
    Eight sum = *v + PICK(*v, *v, 4, 5, 6, 7, 0, 1, 2, 3);
    sum += PICK(sum, sum, 2, 3, 0, 1, 6, 7, 4, 5);
    return sum[0] + sum[1];
}
