/* The simulator for any CPU. Without a fused multiply-add, its last bits are its own. */
#ifdef __aarch64__
#include <arm_neon.h>
#define MUL_ADD(a, b, c) vfmaq_f32(c, a, b)
#else
#define MUL_ADD(a, b, c) ((a) * (b) + (c))
#endif

#define LANES 4
#include "play.h"

bool play_portable(const Job *job) { return play(job); }
