/* The engine for 64-bit ARM, which always has NEON. */
#ifdef __aarch64__
#include <arm_neon.h>

#include "learner.h"

#define LANES 4
#define BLOCK_ROWS 8
#define VECTOR_MUL_ADD(a, b, c) vfmaq_f32(c, a, b)
#define VECTOR_SQRT vsqrtq_f32
#define VECTOR_MAX vmaxq_f32
#define VECTOR_MIN vminq_f32
#include "steps.h"

const Engine engine_neon = {"neon", q_values, update, peek_draws};
#endif
