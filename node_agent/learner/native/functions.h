/* Elementary functions on vectors. The polynomials are Chebyshev interpolants. */
#pragma once

#include "vector.h"

/* coefficients[0] + coefficients[1] * x + ... */
INLINE Vec polynomial(Vec x, const float *coefficients, int count) {
    Vec sum = splat(coefficients[count - 1]);
    UNROLL for (int i = count - 2; i >= 0; i--) sum = mul_add(sum, x, splat(coefficients[i]));
    return sum;
}

#define LOG2_E 1.44269504f

/* 2^x for x in [-126, 127], to a relative 2e-7. */
INLINE Vec power_of_two(Vec x) {
    static const float of_fraction[] = {1.00000008f,   0.693147188f,   0.240221075f,
                                        0.0555035711f, 0.00967603192f, 0.00133908634f};
    /* Adding this leaves round(x) + 127, a float's exponent field, in the low bits. */
    const float rounder = 0x1.8p23f + 127;
    Vec rounded = x + rounder;
    return polynomial(x - (rounded - rounder), of_fraction, 6) * (Vec)((Bits)rounded << 23);
}

INLINE Vec clamp(Vec x, float limit) { return at_most(splat(limit), at_least(splat(-limit), x)); }

INLINE Vec exponential(Vec x) { return power_of_two(clamp(x * LOG2_E, 126)); }

/* Softmax and GELU stop at 2^-40, far below float precision: subnormal numbers are slow. */
#define NEGLIGIBLE_BITS 40.0f

/* GELU in its tanh form, which is x * sigmoid(a x + b x^3). */
#define GELU_A 1.59576912f
#define GELU_B (0.044715f * GELU_A)

/* The sigmoid is the gate, 1 / (1 + odds). */
INLINE Vec gelu_odds(Vec x) {
    Vec exponent = x * scale_add(-GELU_B * LOG2_E, x * x, splat(-GELU_A * LOG2_E));
    return power_of_two(clamp(exponent, NEGLIGIBLE_BITS));
}

INLINE Vec gelu_gate(Vec odds) { return 1.0f / (1.0f + odds); }

INLINE Vec gelu_slope(Vec x, Vec gate) {
    Vec inner = x * scale_add(3 * GELU_B, x * x, splat(GELU_A));
    return mul_add(inner, mul_add(-gate, gate, gate), gate);
}

/* -2 ln(x / 2^bits) for x in [1, 2^bits), to a relative 1e-5. */
INLINE Vec minus_two_log(Vec x, int bits) {
    static const float over_t[] = {-2.00000748f, 0.999789605f, -0.665318116f,
                                   0.508667127f, -0.43931417f, 0.280432466f};
    /* x / 2^bits = 2^exponent * (1 + t), with 1 + t between sqrt(1/2) and sqrt(2). */
    const int32_t root_half = 0x3f3504f3;
    Ints shifted = (Ints)x - (root_half + (bits << 23));
    Vec exponent = __builtin_convertvector(shifted >> 23, Vec);
    Vec t = (Vec)((shifted & 0x7fffff) + root_half) - 1.0f;
    return mul_add(t, polynomial(t, over_t, 6), exponent * -1.38629436f);
}

/* Both for x in [-pi/2, pi/2], to 1e-5. */
INLINE Vec sine(Vec x) {
    static const float over_x[] = {0.999999237f, -0.166656765f, 0.00831319141f, -0.000185225393f};
    return x * polynomial(x * x, over_x, 4);
}

INLINE Vec cosine(Vec x) {
    static const float even[] = {0.999993202f, -0.49991176f, 0.0414870141f, -0.00127101123f};
    return polynomial(x * x, even, 4);
}
