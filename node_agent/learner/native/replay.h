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

/* Copies `count` observations, ending with that of this age, into a column of `windows`.
 * Returns the last row. */
INLINE const float *gather_column(const Call *call, Index newest, Index age, Index count,
                                  Index column) {
    const Learner *learner = call->learner;
    const float *row = NULL;
    float *out = call->scratch.windows + column;
    for (Index back = count - 1; back >= 0; back--, out += OBSERVED * TILE) {
        row = learner->replay + place_of(learner, newest, age + back) * ROW_SIZE;
        UNROLL for (int i = 0; i < OBSERVED; i++) out[i * TILE] = row[i];
    }
    return row;
}

/* The current history, in column 0. */
static void gather_history(const Call *call) {
    Index history = call->learner->shape.history;
    clear(call->scratch.windows, history * OBSERVED * TILE);
    gather_column(call, newest_place(call), 0, history, 0);
}

typedef struct {
    Index count; /* columns past it hold zeros, and add nothing to the gradient */
    int actions[TILE];
    float rewards[TILE];
} Transitions;

static void gather_transitions(const Call *call, Index first, Transitions *out) {
    const Shape *s = &call->learner->shape;
    Index newest = newest_place(call);
    out->count = s->batch - first < TILE ? s->batch - first : TILE;
    if (out->count < TILE) clear(call->scratch.windows, s->tokens * OBSERVED * TILE);
    for (Index column = 0; column < out->count; column++) {
        Index age = call->scratch.ages[first + column];
        const float *row = gather_column(call, newest, age, s->tokens, column);
        out->actions[column] = row[ACTION] != 0;
        out->rewards[column] = row[REWARD];
    }
}
