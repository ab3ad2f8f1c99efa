/* The vector type and its basic operations. Each isa_*.c defines LANES and the
 * VECTOR_* operations that C has no operator for, then includes steps.h.
 *
 * Every operation is exactly rounded, and the compiler may not fuse any on its own
 * (-ffp-contract=off). So all the sets that have a fused multiply-add give the same bits. */
#pragma once

#include "shape.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
typedef float UnalignedVec __attribute__((vector_size(4 * LANES), aligned(4)));

enum { GROUP_VECTORS = GROUP / LANES, TILE_VECTORS = TILE / LANES };

/* Over the first `count` vectors of one row of a tile, and over all of them. */
#define EACH_OF(v, count) UNROLL for (int v = 0; v < (count); v++)
#define EACH_VECTOR(v) EACH_OF(v, TILE_VECTORS)

INLINE Vec splat(float x) { return x - (Vec){0}; }
INLINE Vec load(const float *from) { return *(const UnalignedVec *)from; }
INLINE void store(float *to, Vec x) { *(UnalignedVec *)to = x; }

/* For the end of an array with `left` values to go. Lanes beyond it read as zero. */
INLINE Vec load_up_to(const float *from, Index left) {
    if (__builtin_expect(left >= LANES, 1)) return load(from);
    float lanes[LANES];
    for (Index i = 0; i < LANES; i++) lanes[i] = i < left ? from[i] : 0;
    return load(lanes);
}

INLINE void store_up_to(float *to, Index left, Vec x) {
    if (__builtin_expect(left >= LANES, 1)) {
        store(to, x);
        return;
    }
    float lanes[LANES];
    store(lanes, x);
    for (Index i = 0; i < LANES; i++)
        if (i < left) to[i] = lanes[i];
}

/* For a pass over an array that may have left the cache. An address past its end is harmless. */
INLINE void prefetch_ahead(const float *array, Index i) {
    if (i % GROUP == 0) __builtin_prefetch((void *)((uintptr_t)(array + i) + 1024));
}

/* a * b + c */
INLINE Vec mul_add(Vec a, Vec b, Vec c) { return VECTOR_MUL_ADD(a, b, c); }
INLINE Vec scale_add(float a, Vec b, Vec c) { return mul_add(splat(a), b, c); }
INLINE Vec square_root(Vec x) { return VECTOR_SQRT(x); }

/* Both return a NaN in `x`, so that divergence is never hidden. */
INLINE Vec at_least(Vec floor, Vec x) { return VECTOR_MAX(floor, x); }
INLINE Vec at_most(Vec ceiling, Vec x) { return VECTOR_MIN(ceiling, x); }

#if LANES == 16
#define LOW_HALVES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH_HALVES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif LANES == 8
#define LOW_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#else
#define LOW_HALVES 0, 4, 1, 5
#define HIGH_HALVES 2, 6, 3, 7
#endif

/* Alternates the lanes of one half of `a` with those of the same half of `b`. */
#ifdef __clang__
#define INTERLEAVE(a, b, halves) __builtin_shufflevector(a, b, halves)
#else
#define INTERLEAVE(a, b, halves) __builtin_shuffle(a, b, (Ints){halves})
#endif
