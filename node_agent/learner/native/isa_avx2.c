/* The engine for x86 with AVX2 and FMA. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "learner.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 8
#define BLOCK_ROWS 6
#define VECTOR_MUL_ADD _mm256_fmadd_ps
#define VECTOR_SQRT _mm256_sqrt_ps
#define VECTOR_MAX _mm256_max_ps
#define VECTOR_MIN _mm256_min_ps
#include "steps.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Engine engine_avx2 = {"avx2", q_values, update, peek_draws};
#endif
