/* Each lane of a vector is one candidate on its own copy of the network. Lanes never mix, and
 * share their random numbers, so every instruction set with a fused multiply-add gives the same
 * bits. Each isa_*.c defines LANES and MUL_ADD. */
#pragma once

#include "simulator.h"

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 32") for (int i = 0; i < (count); i++)

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));

INLINE Vec splat(float x) { return x - (Vec){0}; }

#if LANES == 16
typedef __mmask16 Mask;
INLINE Mask below(Vec a, Vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
INLINE Vec pick(Mask test, Vec yes, Vec no) { return _mm512_mask_blend_ps(test, no, yes); }
INLINE Vec larger(Vec a, Vec b) { return _mm512_max_ps(a, b); }
INLINE Mask everywhere(bool test) { return -test; }
INLINE bool anywhere(Mask test) { return test; }
#else
typedef Ints Mask;
INLINE Mask below(Vec a, Vec b) { return a < b; }
INLINE Vec pick(Mask test, Vec yes, Vec no) { return (Vec)((test & (Ints)yes) | (~test & (Ints)no)); }
INLINE Vec larger(Vec a, Vec b) { return pick(a > b, a, b); }
INLINE Mask everywhere(bool test) { return (Ints){0} - (int32_t)test; }
INLINE bool anywhere(Mask test) {
    int32_t any = 0;
    EACH(lane, LANES) any |= test[lane];
    return any;
}
#endif

#define ZERO splat(0)
#define ONE splat(1)

INLINE Vec smaller(Vec a, Vec b) { return pick(below(a, b), a, b); }
INLINE Vec add_if(Mask test, Vec sum, Vec x) { return pick(test, sum + x, sum); }

/* The natural logarithm of a positive number, to 2e-5, by the series of 2 artanh. */
INLINE Vec logarithm(Vec x) {
    Ints exponent = ((Ints)x - 0x3f3504f3) >> 23; /* leaves a mantissa within a root of 2 of 1 */
    Vec mantissa = (Vec)((Ints)x - exponent * (1 << 23));
    Vec z = (mantissa - 1) / (mantissa + 1), square = z * z;
    Vec series = MUL_ADD(MUL_ADD(square, splat(2.f / 5), splat(2.f / 3)), square, splat(2));
    return MUL_ADD(__builtin_convertvector(exponent, Vec), splat(.69314718f), z * series);
}
