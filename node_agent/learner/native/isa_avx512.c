/* The engine for x86 with AVX-512. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "learner.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define LANES 16
#define BLOCK_ROWS 8
#define WIDE_BLOCK_ROWS 6
#define VECTOR_MUL_ADD _mm512_fmadd_ps
#define VECTOR_SQRT _mm512_sqrt_ps
#define VECTOR_MAX _mm512_max_ps
#define VECTOR_MIN _mm512_min_ps
#include "steps.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Engine engine_avx512 = {"avx512", q_values, update, peek_draws};
#endif
