/* Logarithms and exponentials of several numbers at once, to a few units in the last place.
 * The C library's take one number at a time, and its vector forms are not on every system. */
#pragma once
#include <math.h>

#include "vectors.h"

#define LN2 0.6931471805599453

/* Of a positive, normal number: its exponent, and the series of atanh for a mantissa between √½ and √2. */
static inline double logarithm(double x) {
    const uint64_t root_half = 0x3fe6a09e667f3bcd;
    uint64_t bits;
    memcpy(&bits, &x, 8);
    bits += 0x3ff0000000000000 - root_half;
    const uint64_t mantissa_bits = (bits & 0x000fffffffffffff) + root_half, exponent_bits = bits >> 52 | 0x433ull << 52;
    double mantissa, exponent, sum = 0;
    memcpy(&mantissa, &mantissa_bits, 8), memcpy(&exponent, &exponent_bits, 8);
    const double s = (mantissa - 1) / (mantissa + 1);
    UNROLLED for (int k = 21; k > 0; k -= 2) sum = sum * (s * s) + 2.0 / k;
    return (exponent - (0x1p52 + 1023)) * LN2 + s * sum;
}

/* ln(1 + x), for x > 0. */
static inline double logarithm_above_one(double x) {
    const double rounded = 1 + x;
    return logarithm(rounded) + (x - (rounded - 1)) / rounded;
}

/* For |x| < 700: a power of two, times Taylor's series for the rest. */
static inline double exponential(double x) {
    const double shifted = x * (1 / LN2) + 0x1.8p52, rest = x - (shifted - 0x1.8p52) * LN2;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    double power, sum = 0, coefficient = 1 / 479001600.0;
    memcpy(&power, &bits, 8);
    UNROLLED for (int k = 12; k > 0; coefficient *= k--) sum = sum * rest + coefficient;
    return power * (1 + rest * sum);
}
