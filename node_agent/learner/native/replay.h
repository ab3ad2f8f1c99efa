/* Stage: choose transitions, and copy them from the ring of replay.py into a tile. */
#pragma once

#include "matrix.h"
#include "random.h"

/* `newest` is the place in the ring of the row of age 0. */
INLINE Index place_of(const Learner *learner, Index newest, Index age) {
    return newest - age + (age > newest ? learner->replay_rows : 0);
}

INLINE const float *replay_row(const Learner *learner, Index place) {
    return learner->replay + place * learner->shape.row_size;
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
            if (replay_row(learner, place)[learner->shape.inputs + USABLE] != 0) break;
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
            __builtin_prefetch(replay_row(learner, place));
        }
}

/* The current history, in every one of the first LANES columns of `windows`. */
static void gather_history(const Call *call) {
    const Learner *learner = call->learner;
    Index newest = newest_place(call);
    const Shape *s = &learner->shape;
    float *out = call->scratch.windows;
    for (Index age = s->history - 1; age >= 0; age--, out += s->row_size * TILE) {
        const float *row = replay_row(learner, place_of(learner, newest, age));
        for (Index i = 0; i < s->inputs; i++) store(out + i * TILE, splat(row[i]));
    }
}

/* Fills `windows` with `count` transitions, and with zeros in the columns after them. */
static void gather_transitions(const Call *call, const int64_t *ages, Index count) {
    const Learner *learner = call->learner;
    Index newest = newest_place(call), tokens = learner->shape.tokens;
    Index row_size = learner->shape.row_size, length = tokens * row_size;
    float *out = call->scratch.picked;
    for (Index sample = 0; sample < count; sample++, out += length) {
        /* A window is one run of rows, or two where the ring wraps. */
        Index place = place_of(learner, newest, ages[sample] + tokens - 1);
        Index to_end = (learner->replay_rows - place) * row_size;
        Index first = to_end < length ? to_end : length;
        memcpy(out, replay_row(learner, place), (size_t)first * sizeof(float));
        if (first < length)
            memcpy(out + first, learner->replay, (size_t)(length - first) * sizeof(float));
    }
    clear(out, (TILE - count) * length);
    transpose(call->scratch.windows, call->scratch.picked, length, TILE, length);
}
