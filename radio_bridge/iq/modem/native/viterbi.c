/* The Viterbi decoder of ../convolutional.py, in loops that the compiler vectorises. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "receiver.h"

enum { MEMORY = 6, STATES = 1 << MEMORY, HALF = STATES / 2, PERIOD = 3, SENT = 4 };
enum { SOFT_SCALE = 32, SOFT_LIMIT = 127 };
/* The generators 133 and 171, reversed because a register holds the newest bit lowest. */
enum { GENERATOR_A = 0155, GENERATOR_B = 0117 };
/* Each state's decisions of this many periods share one word. Metrics are brought back to 0 as
 * often, so they stay within UNREACHED and 21 steps of 2 * SOFT_LIMIT, which 16 bits hold. */
enum { PERIODS_PER_WORD = 5, STEPS_PER_WORD = PERIODS_PER_WORD * PERIOD, UNREACHED = -16384 };

/* The two coded bits, as +1 or -1, of the branch from each state below HALF on a 0. */
static int16_t sign_a[HALF], sign_b[HALF];

void prepare_decoder(void) {
    for (int state = 0; state < HALF; state++) {
        sign_a[state] = __builtin_parity(2 * state & GENERATOR_A) ? -1 : 1;
        sign_b[state] = __builtin_parity(2 * state & GENERATOR_B) ? -1 : 1;
    }
}

ptrdiff_t decoded_bytes(ptrdiff_t symbols) { return (symbols / 2 * PERIOD - MEMORY) / 8; }

static inline int16_t soften(float received) {
    float scaled = received == received ? received * SOFT_SCALE : 0;
    scaled = scaled < SOFT_LIMIT ? scaled : SOFT_LIMIT;
    return (int16_t)(scaled > -SOFT_LIMIT ? scaled : -SOFT_LIMIT);
}

/* States `i` and `i + HALF` lead to `2i` and `2i + 1`. Both generators tap the newest bit and the
 * oldest, so the four branches differ only in sign. The decision for a state is kept at
 * `state / 2`, plus HALF if it is odd. */
static inline void step(const int16_t *restrict from, int16_t *restrict to,
                        uint16_t *restrict decisions, int16_t a, int16_t b) {
    for (int i = 0; i < HALF; i++) {
        int16_t branch = (int16_t)(a * sign_a[i] + b * sign_b[i]);
        int16_t even_low = from[i] + branch, even_high = from[i + HALF] - branch;
        int16_t odd_low = from[i] - branch, odd_high = from[i + HALF] + branch;
        to[2 * i] = even_high > even_low ? even_high : even_low;
        to[2 * i + 1] = odd_high > odd_low ? odd_high : odd_low;
        decisions[i] = (uint16_t)(2 * decisions[i] + (even_high > even_low));
        decisions[i + HALF] = (uint16_t)(2 * decisions[i + HALF] + (odd_high > odd_low));
    }
}

static void trace_back(uint16_t (*decisions)[STATES], ptrdiff_t steps, uint8_t *bytes,
                       ptrdiff_t count) {
    memset(bytes, 0, (size_t)count);
    unsigned state = 0;
    for (ptrdiff_t at = steps - 1; at >= 0;) {
        const uint16_t *words = decisions[at / STEPS_PER_WORD];
        for (int age = 0, filled = (int)(at % STEPS_PER_WORD) + 1; age < filled; age++, at--) {
            if (at < 8 * count) bytes[at >> 3] |= (uint8_t)((state & 1) << (7 - (at & 7)));
            unsigned oldest_bit = words[state / 2 + HALF * (state & 1)] >> age & 1;
            state = state / 2 + HALF * oldest_bit;
        }
    }
}

bool decode(Samples symbols, uint8_t *bytes, double *explained) {
    ptrdiff_t periods = symbols.count / 2;
    uint16_t(*decisions)[STATES] = calloc(periods / PERIODS_PER_WORD + 1, sizeof *decisions);
    if (!decisions) return false;
    int16_t metrics[STATES] = {0}, first[STATES], second[STATES];
    for (int state = 1; state < STATES; state++) metrics[state] = UNREACHED;
    int64_t removed = 0, energy = 0;
    for (ptrdiff_t period = 0; period < periods; period++) {
        if (period % PERIODS_PER_WORD == 0) {
            int16_t base = metrics[0];
            for (int state = 0; state < STATES; state++) metrics[state] -= base;
            removed += base;
        }
        float received[SENT];
        int16_t soft[SENT];
        memcpy(received, symbols.bytes + period * sizeof received, sizeof received);
        for (int i = 0; i < SENT; i++) {
            soft[i] = soften(received[i]);
            energy += soft[i] * soft[i];
        }
        uint16_t *words = decisions[period / PERIODS_PER_WORD];
        step(metrics, first, words, soft[0], soft[1]);
        step(first, second, words, soft[2], 0);
        step(second, metrics, words, 0, soft[3]);
    }
    trace_back(decisions, periods * PERIOD, bytes, decoded_bytes(symbols.count));
    free(decisions);
    int16_t best = metrics[0];
    for (int state = 1; state < STATES; state++)
        if (metrics[state] > best) best = metrics[state];
    *explained = energy ? pow(removed + best, 2) / ((double)energy * periods * SENT) : 0;
    return true;
}
