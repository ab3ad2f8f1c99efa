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

/* The generator as it will be once it has filled so many tiles. */
INLINE Random after_tiles(Random random, Index tiles) {
    for (Index i = 0; i < tiles; i++) EACH_OF(part, GROUP_VECTORS) next_bits(&random, part);
    return random;
}

/* Vector `c` among the first halves of these tiles. Its partner lies GROUP values further on. */
INLINE float *pair_of(float *tiles, int c) {
    return tiles + c / GROUP_VECTORS * TILE + c % GROUP_VECTORS * LANES;
}

/* Random words in the first half of each tile, and the squares of their radii in the second. */
INLINE void square_radii(Random *random, float *tiles, int n) {
    Vec x[CHAINS];
    EACH_OF(c, n) {
        Bits bits = next_bits(random, c % GROUP_VECTORS);
        store(pair_of(tiles, c), (Vec)bits);
        x[c] = __builtin_convertvector((Ints)(bits >> 11 | 1), Vec);
    }
    minus_two_logs(x, n, 21);
    EACH_OF(c, n) store(pair_of(tiles, c) + GROUP, x[c]);
}

/* Replaces each word and its squared radius by a pair of normals. */
INLINE void turn_radii(float *tiles, int n) {
    const float angle_step = 3.14159265f / 2048;
    Vec radii[CHAINS], angles[CHAINS], sines[CHAINS], cosines[CHAINS];
    EACH_OF(c, n) {
        Bits bits = (Bits)load(pair_of(tiles, c));
        radii[c] = (Vec)((Bits)square_root(load(pair_of(tiles, c) + GROUP)) ^ bits << 31);
        Vec steps = __builtin_convertvector((Ints)(bits & 0xffe), Vec);
        angles[c] = scale_add(angle_step / 2, steps, splat(-1023.5f * angle_step));
    }
    sines_and_cosines(sines, cosines, angles, n);
    EACH_OF(c, n) {
        store(pair_of(tiles, c), radii[c] * cosines[c]);
        store(pair_of(tiles, c) + GROUP, radii[c] * sines[c]);
    }
}

/* Standard normals in whole tiles, by Box and Muller. A pair takes one word: 20 bits for the
 * radius, which reaches 5.4; 11 for an angle within a half turn; and one for the half.
 * Several short loops run faster than one that outgrows the registers. */
static void fill_normals(Random *stream, float *out, Index count) {
    enum { STEP = 2 * CHAINS * LANES };
    Index most = count / STEP * STEP;
    Random random = *stream; /* a copy stays in registers */
    for (Index i = 0; i < most; i += STEP) square_radii(&random, out + i, CHAINS);
    for (Index i = most; i < count; i += TILE) square_radii(&random, out + i, GROUP_VECTORS);
    *stream = random;
    for (Index i = 0; i < most; i += STEP) turn_radii(out + i, CHAINS);
    for (Index i = most; i < count; i += TILE) turn_radii(out + i, GROUP_VECTORS);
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

/* The factors of one vector in the first half of a tile, and of its partner in the second. */
INLINE void next_factors(Dropout *dropout, int part, Vec factors[2]) {
    Bits bits = dropout->threshold ? next_bits(&dropout->random, part) : (Bits){0};
    Ints factor = (Ints)splat(dropout->factor);
    int32_t dropped = dropout->threshold - 1; /* AVX2 has > but no >= */
    factors[0] = (Vec)(((Ints)(bits >> 16) > dropped) & factor);
    factors[1] = (Vec)(((Ints)(bits & 0xffff) > dropped) & factor);
}

/* Dropout factors in whole tiles. */
static void fill_factors(Dropout *stream, float *out, Index count) {
    Dropout dropout = *stream;
    for (Index i = 0; i < count; i += TILE)
        EACH_OF(part, GROUP_VECTORS) {
            Vec factors[2];
            next_factors(&dropout, part, factors);
            EACH_OF(half, 2) store(out + i + part * LANES + half * GROUP, factors[half]);
        }
    *stream = dropout;
}

/* Moves past the factors of a pass that is left out, so that later passes get their own. */
INLINE void skip_factors(Dropout *dropout, Index rows) {
    if (dropout->threshold) dropout->random = after_tiles(dropout->random, rows);
}
