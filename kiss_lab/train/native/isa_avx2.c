/* The simulator for x86 with AVX2 and FMA. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 8
#define MUL_ADD _mm256_fmadd_ps
#include "play.h"

bool play_avx2(const Job *job) { return play(job); }

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
