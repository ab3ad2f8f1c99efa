/* Random numbers: a function of (seed, draw, purpose), the same on every instruction set. */
#pragma once

#include "functions.h"
#include "learner.h"

typedef enum { FOR_NOISE, FOR_DROPOUT, FOR_REPLAY, PURPOSES } Purpose;

/* How many random numbers are made at once: few enough to stay in the first cache. */
enum { CHUNK = 32 * TILE };

/* SplitMix64. It picks transitions, and seeds the vector generator. */
INLINE uint64_t next_word(uint64_t *state) {
    uint64_t z = *state += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return z ^ z >> 31;
}

INLINE uint64_t open_words(const Learner *learner, Purpose purpose) {
    uint64_t seed = learner->counters[SEED];
    uint64_t stream = next_word(&seed) + learner->counters[DRAWS] * PURPOSES + purpose;
    return next_word(&stream);
}

/* GROUP generators of the kind xoshiro128++, side by side. */
typedef struct {
    Bits state[4][GROUP_VECTORS];
} Random;

static Random open_random(const Learner *learner, Purpose purpose) {
    uint64_t state = open_words(learner, purpose), words[sizeof(Random) / 8];
    for (size_t i = 0; i < sizeof(Random) / 8; i++) words[i] = next_word(&state);
    Random random;
    __builtin_memcpy(&random, words, sizeof random);
    return random;
}

INLINE Bits rotate_left(Bits x, int by) { return x << by | x >> (32 - by); }

INLINE Bits next_bits(Random *random, int part) {
    Bits a = random->state[0][part], b = random->state[1][part];
    Bits c = random->state[2][part] ^ a, d = random->state[3][part] ^ b;
    Bits result = rotate_left(a + random->state[3][part], 7) + a;
    random->state[0][part] = a ^ d;
    random->state[1][part] = b ^ c;
    random->state[2][part] = c ^ b << 9;
    random->state[3][part] = rotate_left(d, 11);
    return result;
}

/* Random words, in the first half of each tile. */
INLINE void fill_bits(Random *stream, float *out, Index count) {
    Random random = *stream; /* a copy stays in registers */
    for (Index i = 0; i < count; i += TILE)
        EACH_OF(part, GROUP_VECTORS) store(out + i + part * LANES, (Vec)next_bits(&random, part));
    *stream = random;
}

/* Standard normals in whole tiles, by Box and Muller. A pair takes one word: 20 bits for the
 * radius, which reaches 5.4; 11 for an angle within a half turn; and one for the half.
 * Several short loops run faster than one that outgrows the registers. */
static void fill_normals(Random *random, float *out, Index count) {
    const float angle_step = 3.14159265f / 2048;
    fill_bits(random, out, count);
    for (Index i = 0; i < count; i += TILE)
        EACH_OF(part, GROUP_VECTORS) {
            float *pair = out + i + part * LANES;
            Vec midpoint = __builtin_convertvector((Ints)((Bits)load(pair) >> 11 | 1), Vec);
            store(pair + GROUP, minus_two_log(midpoint, 21));
        }
    for (Index i = 0; i < count; i += TILE)
        EACH_OF(part, GROUP_VECTORS) {
            float *pair = out + i + part * LANES;
            Bits bits = (Bits)load(pair);
            Vec radius = (Vec)((Bits)square_root(load(pair + GROUP)) ^ bits << 31);
            Vec steps = __builtin_convertvector((Ints)(bits & 0xffe), Vec);
            Vec angle = scale_add(angle_step / 2, steps, splat(-1023.5f * angle_step));
            store(pair, radius * cosine(angle));
            store(pair + GROUP, radius * sine(angle));
        }
}

typedef struct {
    Random random;
    int32_t threshold; /* 16 random bits below this drop a value */
    float factor;      /* on a value that is kept */
} Dropout;

static Dropout open_dropout(const Learner *learner) {
    double rate = learner->settings.dropout;
    Dropout dropout = {.threshold = (int32_t)(rate * 65536 + 0.5),
                       .factor = (float)(1 / (1 - rate))};
    if (dropout.threshold) dropout.random = open_random(learner, FOR_DROPOUT);
    return dropout;
}

/* Dropout factors in whole tiles. */
static void fill_factors(Dropout *stream, float *out, Index count) {
    Dropout dropout = *stream;
    Ints factor = (Ints)splat(dropout.factor);
    for (Index i = 0; i < count; i += TILE)
        EACH_OF(part, GROUP_VECTORS) {
            Bits bits = dropout.threshold ? next_bits(&dropout.random, part) : (Bits){0};
            Ints high = (Ints)(bits >> 16), low = (Ints)(bits & 0xffff);
            store(out + i + part * LANES, (Vec)((high >= dropout.threshold) & factor));
            store(out + i + part * LANES + GROUP, (Vec)((low >= dropout.threshold) & factor));
        }
    *stream = dropout;
}

/* Moves past the factors of a pass that is left out, so that later passes get their own. */
INLINE void skip_factors(Dropout *dropout, Index rows) {
    for (Index row = 0; dropout->threshold && row < rows; row++)
        EACH_OF(part, GROUP_VECTORS) next_bits(&dropout->random, part);
}
