/* Asks the CPU which instruction sets it has. */
#include "learner.h"

int usable_engines(const Engine *engines[MAX_ENGINES]) {
    int count = 0;
#if defined(__x86_64__)
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        engines[count++] = &engine_avx512;
    if (avx2) engines[count++] = &engine_avx2;
#elif defined(__aarch64__)
    engines[count++] = &engine_neon;
#endif
    engines[count++] = &engine_portable;
    return count;
}
