/* Compiles a kernel a second time for AVX2, which the loader picks where the processor has it. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define VECTORISED
#endif

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef float FourFloats __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t FourInts __attribute__((vector_size(16)));
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

#define UNROLLED _Pragma("GCC unroll 12")

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline void transpose(Four v[4]) {
    const Four a = {v[0][0], v[1][0], v[0][2], v[1][2]}, b = {v[0][1], v[1][1], v[0][3], v[1][3]};
    const Four c = {v[2][0], v[3][0], v[2][2], v[3][2]}, d = {v[2][1], v[3][1], v[2][3], v[3][3]};
    v[0] = (Four){a[0], a[1], c[0], c[1]}, v[1] = (Four){b[0], b[1], d[0], d[1]};
    v[2] = (Four){a[2], a[3], c[2], c[3]}, v[3] = (Four){b[2], b[3], d[2], d[3]};
}
