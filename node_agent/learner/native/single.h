/* Stage: block.h's forward pass for one sample, as acting needs it.
 *
 * A tile would leave all lanes but one idle, so here the lanes run along the width. A row of
 * weights is read in whole vectors; what lies past its end meets a zero or is never used. */
#pragma once

#include <math.h>

#include "learner.h"
#include "matrix.h"
#include "random.h"

/* The lanes from `first` on, of the sum over `count` rows of factors[i * step] * rows[i]. */
INLINE Vec combine_rows(const float *factors, Index step, const float *rows, Index count,
                        Index width, Index first) {
    Vec sums[4] = {0}; /* four chains, as one would wait on each addition */
    for (Index i = 0; i < count; i += 4)
        UNROLL for (int j = 0; j < 4; j++)
            if (i + j < count)
                sums[j] = scale_add(factors[(i + j) * step], load(rows + (i + j) * width + first),
                                    sums[j]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

INLINE void norm_single(const Learner *learner, const Single *a, const float *gain) {
    Index padded = learner->shape.padded_width;
    float share = 1.0f / (float)learner->shape.width;
    float mean = dot(a->stream, a->inside, padded) * share;
    for (Index d = 0; d < padded; d += LANES)
        store(a->normed + d, (load(a->stream + d) - mean) * load(a->inside + d));
    float variance = dot(a->normed, a->normed, padded) * share;
    float scale = 1 / sqrtf(variance + (float)learner->settings.norm_epsilon);
    for (Index d = 0; d < padded; d += LANES)
        store(a->normed + d, load(a->normed + d) * load(gain + d) * scale);
}

/* The factors of the hidden units, then those of the output. Writes whole tiles. */
INLINE void draw_single_dropout(const Learner *learner, float *factors) {
    Dropout dropout = open_dropout(learner);
    fill_factors(&dropout, factors, learner->shape.feedforward + learner->shape.padded_width);
}

/* From column 0 of `attended` to `q`, given `single.factors`. */
static void block_single(const Call *call, float q[ACTIONS]) {
    const Learner *learner = call->learner;
    const Rows *row = &learner->shape.row;
    const Fold *fold = &call->scratch.learned;
    const Single *a = &call->scratch.single;
    Index width = learner->shape.width, padded = learner->shape.padded_width;
    Index hidden = learner->shape.feedforward;
    const float *w = fold->weights, *attended = call->scratch.forward.attended;

    for (int d = 0; d < padded; d++) a->inside[d] = d < (int)width;
    for (Index d = 0; d < padded; d += LANES) {
        Vec change = combine_rows(attended, TILE, w + row->output * width, width, width, d);
        store(a->stream + d, load_up_to(fold->class_row + d, width - d) + change);
    }

    norm_single(learner, a, w + row->feedforward_norm * width);
    for (Index f = 0; f < hidden; f++)
        a->hidden[f] = dot(w + (row->expand + f) * width, a->normed, padded);
    for (Index f = 0; f < hidden; f += LANES) {
        Vec x = load_up_to(a->hidden + f, hidden - f), odds = x;
        gelu_odds(&odds, 1);
        store(a->hidden + f, x * load(a->factors + f) * gelu_gate(odds));
    }
    for (Index d = 0; d < padded; d += LANES) {
        Vec change = combine_rows(a->hidden, 1, w + row->contract * width, hidden, width, d);
        store(a->stream + d, mul_add(change, load(a->factors + hidden + d), load(a->stream + d)));
    }

    norm_single(learner, a, w + row->final_norm * width);
    for (int action = 0; action < ACTIONS; action++)
        q[action] = dot(w + (row->head + action) * width, a->normed, padded);
}
