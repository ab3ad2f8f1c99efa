/* Elementary functions on vectors. The polynomials are Chebyshev interpolants.
 *
 * Each is a long chain of steps that wait for one another. Those with a plural name work on `n`
 * vectors, at most CHAINS, a step at a time, so that the CPU always has a step that is ready. */
#pragma once

#include "vector.h"

enum { CHAINS = 4 };

/* coefficients[0] + coefficients[1] * x + ... */
INLINE void polynomials(Vec *sums, const Vec *x, int n, const float *coefficients, int count) {
    EACH_OF(c, n) sums[c] = splat(coefficients[count - 1]);
    UNROLL for (int i = count - 2; i >= 0; i--)
        EACH_OF(c, n) sums[c] = mul_add(sums[c], x[c], splat(coefficients[i]));
}

#define LOG2_E 1.44269504f

/* In place, 2^x for x in [-126, 127], to a relative 2e-7. */
INLINE void powers_of_two(Vec *x, int n) {
    static const float of_fraction[] = {1.00000008f,   0.693147188f,   0.240221075f,
                                        0.0555035711f, 0.00967603192f, 0.00133908634f};
    /* Adding this leaves round(x) + 127, a float's exponent field, in the low bits. */
    const float rounder = 0x1.8p23f + 127;
    Vec rounded[CHAINS], fraction[CHAINS];
    EACH_OF(c, n) rounded[c] = x[c] + rounder;
    EACH_OF(c, n) fraction[c] = x[c] - (rounded[c] - rounder);
    polynomials(x, fraction, n, of_fraction, 6);
    EACH_OF(c, n) x[c] *= (Vec)((Bits)rounded[c] << 23);
}

INLINE Vec power_of_two(Vec x) {
    powers_of_two(&x, 1);
    return x;
}

INLINE Vec clamp(Vec x, float limit) { return at_most(splat(limit), at_least(splat(-limit), x)); }

/* In place. */
INLINE void exponentials(Vec *x, int n) {
    EACH_OF(c, n) x[c] = clamp(x[c] * LOG2_E, 126);
    powers_of_two(x, n);
}

/* Softmax and GELU stop at 2^-40, far below float precision: subnormal numbers are slow. */
#define NEGLIGIBLE_BITS 40.0f

/* GELU in its tanh form, which is x * sigmoid(a x + b x^3). */
#define GELU_A 1.59576912f
#define GELU_B (0.044715f * GELU_A)

/* The sigmoid is the gate, 1 / (1 + odds). In place. */
INLINE void gelu_odds(Vec *x, int n) {
    EACH_OF(c, n) x[c] *= scale_add(-GELU_B * LOG2_E, x[c] * x[c], splat(-GELU_A * LOG2_E));
    EACH_OF(c, n) x[c] = clamp(x[c], NEGLIGIBLE_BITS);
    powers_of_two(x, n);
}

INLINE Vec gelu_gate(Vec odds) { return 1.0f / (1.0f + odds); }

INLINE Vec gelu_slope(Vec x, Vec gate) {
    Vec inner = x * scale_add(3 * GELU_B, x * x, splat(GELU_A));
    return mul_add(inner, mul_add(-gate, gate, gate), gate);
}

/* In place, -2 ln(x / 2^bits) for x in [1, 2^bits), to a relative 1e-5. */
INLINE void minus_two_logs(Vec *x, int n, int bits) {
    static const float over_t[] = {-2.00000748f, 0.999789605f, -0.665318116f,
                                   0.508667127f, -0.43931417f, 0.280432466f};
    /* x / 2^bits = 2^exponent * (1 + t), with 1 + t between sqrt(1/2) and sqrt(2). */
    const int32_t root_half = 0x3f3504f3;
    Vec exponent[CHAINS], t[CHAINS];
    EACH_OF(c, n) {
        Ints shifted = (Ints)x[c] - (root_half + (bits << 23));
        exponent[c] = __builtin_convertvector(shifted >> 23, Vec);
        t[c] = (Vec)((shifted & 0x7fffff) + root_half) - 1.0f;
    }
    polynomials(x, t, n, over_t, 6);
    EACH_OF(c, n) x[c] = mul_add(t[c], x[c], exponent[c] * -1.38629436f);
}

/* For x in [-pi/2, pi/2], to 1e-5. */
INLINE void sines_and_cosines(Vec *sines, Vec *cosines, const Vec *x, int n) {
    static const float over_x[] = {0.999999237f, -0.166656765f, 0.00831319141f, -0.000185225393f};
    static const float even[] = {0.999993202f, -0.49991176f, 0.0414870141f, -0.00127101123f};
    Vec squares[CHAINS];
    EACH_OF(c, n) squares[c] = x[c] * x[c];
    polynomials(cosines, squares, n, even, 4);
    polynomials(sines, squares, n, over_x, 4);
    EACH_OF(c, n) sines[c] *= x[c];
}
