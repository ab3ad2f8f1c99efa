/* Stage: choose transitions, and copy them from the ring of replay.py into a tile. */
#pragma once

#include "matrix.h"
#include "random.h"

/* `newest` is the place in the ring of the row of age 0. */
INLINE Index place_of(const Learner *learner, Index newest, Index age) {
    return newest - age + (age > newest ? learner->replay_rows : 0);
}

INLINE Index newest_place(const Call *call) {
    return (Index)((call->written - 1) % call->learner->replay_rows);
}

/* Uniform over the usable transitions, by rejection. */
static Status pick_ages(const Call *call, int64_t *ages) {
    const Learner *learner = call->learner;
    int64_t filled = call->written < learner->replay_rows ? call->written : learner->replay_rows;
    int64_t span = filled - learner->shape.history;
    Index newest = newest_place(call);
    uint64_t words = open_words(learner, FOR_REPLAY);
    for (Index sample = 0; sample < learner->shape.batch; sample++) {
        /* So many tries miss a lone usable transition with probability e^-64. */
        for (int64_t tries = 64 * span;; tries--) {
            if (tries == 0) return NOTHING_TO_SAMPLE;
            ages[sample] = (int64_t)((next_word(&words) >> 24) * (uint64_t)span >> 40);
            Index place = place_of(learner, newest, ages[sample]);
            if (learner->replay[place * ROW_SIZE + USABLE] != 0) break;
        }
    }
    return DONE;
}

/* Starts loading the transitions, so that the wait overlaps drawing the weights. */
static void prefetch_windows(const Call *call, const int64_t *ages) {
    const Learner *learner = call->learner;
    Index newest = newest_place(call);
    for (Index sample = 0; sample < learner->shape.batch; sample++)
        for (Index back = learner->shape.history; back > 0; back -= 2) {
            Index place = place_of(learner, newest, ages[sample] + back);
            __builtin_prefetch(learner->replay + place * ROW_SIZE);
        }
}

/* The current history, in every one of the first LANES columns of `windows`. */
static void gather_history(const Call *call) {
    const Learner *learner = call->learner;
    Index newest = newest_place(call);
    float *out = call->scratch.windows;
    for (Index age = learner->shape.history - 1; age >= 0; age--, out += ROW_SIZE * TILE) {
        const float *row = learner->replay + place_of(learner, newest, age) * ROW_SIZE;
        UNROLL for (int i = 0; i < OBSERVED; i++) store(out + i * TILE, splat(row[i]));
    }
}

/* Fills `windows` with `count` transitions, and with zeros in the columns after them. */
static void gather_transitions(const Call *call, const int64_t *ages, Index count) {
    const Learner *learner = call->learner;
    const float *replay = learner->replay;
    Index newest = newest_place(call), tokens = learner->shape.tokens, rows = learner->replay_rows;
    Index length = tokens * ROW_SIZE;
    float *out = call->scratch.picked;
    for (Index sample = 0; sample < count; sample++) {
        Index place = place_of(learner, newest, ages[sample] + tokens - 1);
        for (Index t = 0; t < tokens; t++, out += ROW_SIZE) {
            memcpy(out, replay + place * ROW_SIZE, ROW_SIZE * sizeof(float));
            if (++place == rows) place = 0;
        }
    }
    clear(out, (TILE - count) * length);
    transpose(call->scratch.windows, call->scratch.picked, length, TILE, length);
}
