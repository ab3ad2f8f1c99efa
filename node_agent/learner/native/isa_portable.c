/* The engine for any CPU. It rounds twice in a multiply-add, so its last bits are its own. */
#include <math.h>

#include "learner.h"

#define LANES 4
#define BLOCK_ROWS 4
#define PICK(test, a, b) (Vec)(((test) & (Ints)(a)) | (~(test) & (Ints)(b)))

#define VECTOR_MUL_ADD(a, b, c) ((a) * (b) + (c))
#define VECTOR_SQRT(x) (Vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}
#define VECTOR_MAX(a, b) PICK((a) > (b), a, b)
#define VECTOR_MIN(a, b) PICK((a) < (b), a, b)
#include "steps.h"

const Engine engine_portable = {"portable", q_values, update, peek_draws};
