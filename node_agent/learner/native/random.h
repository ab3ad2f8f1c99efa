/* Random numbers: a function of (seed, draw, purpose), the same on every instruction set. */
#pragma once

#include "functions.h"
#include "learner.h"

typedef enum { FOR_NOISE, FOR_DROPOUT, FOR_REPLAY, PURPOSES } Purpose;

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

/* TILE standard normals, by Box and Muller. A pair takes one word: 20 bits for the radius, which
 * reaches 5.4; 11 for an angle within a half turn; and one for the half. */
INLINE void next_normals(Random *random, Vec normals[TILE_VECTORS]) {
    const float angle_step = 3.14159265f / 2048;
    UNROLL for (int part = 0; part < GROUP_VECTORS; part++) {
        Bits bits = next_bits(random, part);
        Vec midpoint = __builtin_convertvector((Ints)(bits >> 11 | 1), Vec);
        Vec radius = (Vec)((Bits)square_root(minus_two_log(midpoint, 21)) ^ bits << 31);
        Vec steps = __builtin_convertvector((Ints)(bits & 0xffe), Vec);
        Vec angle = scale_add(angle_step / 2, steps, splat(-1023.5f * angle_step));
        normals[part] = radius * cosine(angle);
        normals[GROUP_VECTORS + part] = radius * sine(angle);
    }
}

typedef struct {
    Random random;
    int32_t threshold; /* 16 random bits below this drop a value */
    float factor;      /* on a value that is kept */
} Dropout;

static Dropout open_dropout(const Learner *learner) {
    double rate = learner->settings.dropout;
    Dropout dropout = {.threshold = (int32_t)(rate * 65536 + 0.5), .factor = (float)(1 / (1 - rate))};
    if (dropout.threshold) dropout.random = open_random(learner, FOR_DROPOUT);
    return dropout;
}

/* The dropout factors of one row of a tile. */
INLINE void next_factors(Dropout *dropout, Vec factors[TILE_VECTORS]) {
    Ints factor = (Ints)splat(dropout->factor);
    UNROLL for (int part = 0; part < GROUP_VECTORS; part++) {
        Bits bits = dropout->threshold ? next_bits(&dropout->random, part) : (Bits){0};
        Ints high = (Ints)(bits >> 16), low = (Ints)(bits & 0xffff);
        factors[part] = (Vec)((high >= dropout->threshold) & factor);
        factors[GROUP_VECTORS + part] = (Vec)((low >= dropout->threshold) & factor);
    }
}

/* Moves past the factors of a pass that is left out, so that later passes get their own. */
INLINE void skip_factors(Dropout *dropout, Index rows) {
    for (Index row = 0; dropout->threshold && row < rows; row++)
        UNROLL for (int part = 0; part < GROUP_VECTORS; part++) next_bits(&dropout->random, part);
}
