/* The simulator for x86 with AVX-512. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 16
#define MUL_ADD _mm512_fmadd_ps
#include "play.h"

bool play_avx512(const Job *job) { return play(job); }

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
