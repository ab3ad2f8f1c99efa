/* Stage: the class token from attention to the Q-values: output matrix, feed-forward, head. */
#pragma once

#include "norm.h"
#include "random.h"

INLINE void store_odds(float *odds, const float *hidden, int n) {
    Vec x[CHAINS];
    EACH_OF(c, n) x[c] = load(hidden + c * LANES);
    gelu_odds(x, n);
    EACH_OF(c, n) store(odds + c * LANES, x[c]);
}

/* The generator is a chain of its own, which runs beside the divisions. */
INLINE void gate_and_drop(Dropout *stream, const float *odds, float *hidden, float *slope,
                          Index count) {
    Dropout dropout = *stream;
    EACH_OF(part, GROUP_VECTORS)
        for (Index i = part * LANES; i < count; i += TILE) {
            Vec factors[2];
            next_factors(&dropout, part, factors);
            EACH_OF(half, 2) {
                Index at = i + half * GROUP;
                Vec x = load(hidden + at), gate = gelu_gate(load(odds + at));
                store(hidden + at, x * factors[half] * gate);
                if (slope) store(slope + at, gelu_slope(x, gate) * factors[half]);
            }
        }
    *stream = dropout;
}

/* GELU and dropout, in place on `hidden`. `slope` may be null. */
INLINE void activate(Dropout *dropout, float *hidden, float *slope, Index rows) {
    _Alignas(Vec) float odds[CHUNK];
    for (Index first = 0; first < rows * TILE; first += CHUNK) {
        Index count = smaller(CHUNK, rows * TILE - first);
        Index most = count / (CHAINS * LANES) * (CHAINS * LANES);
        for (Index i = 0; i < most; i += CHAINS * LANES)
            store_odds(odds + i, hidden + first + i, CHAINS);
        for (Index i = most; i < count; i += LANES) store_odds(odds + i, hidden + first + i, 1);
        gate_and_drop(dropout, odds, hidden + first, slope ? slope + first : NULL, count);
    }
}

/* stream += dropout(change) */
INLINE void add_change(Dropout *dropout, const Activations *a, Index rows) {
    float *stream = a->stream, *kept = a->kept, *change = a->change;
    fill_factors(dropout, kept, rows * TILE);
    for (Index i = 0; i < rows * TILE; i += LANES)
        store(stream + i, mul_add(load(change + i), load(kept + i), load(stream + i)));
}

/* From `attended` to `q`. */
static void block_forward(const Call *call, const Fold *fold, Dropout *dropout, bool for_backward) {
    const Learner *learner = call->learner;
    const Rows *row = &learner->shape.row;
    const Activations *a = &call->scratch.forward;
    Index width = learner->shape.width, hidden = learner->shape.feedforward;
    const float *w = fold->weights;

    for (Index d = 0; d < width; d++)
        EACH_VECTOR(v) store(a->stream + d * TILE + v * LANES, splat(fold->class_row[d]));
    multiply(ADD, a->stream, flipped(w + row->output * width, width), a->attended, TILE, width,
             width, TILE);

    norm_forward(learner, &a->feedforward_norm, a->stream, w + row->feedforward_norm * width);
    multiply(SET, a->hidden, as_stored(w + row->expand * width, width), a->feedforward_norm.output,
             TILE, hidden, width, TILE);
    activate(dropout, a->hidden, for_backward ? a->slope : NULL, hidden);
    multiply(SET, a->change, flipped(w + row->contract * width, width), a->hidden, TILE, width,
             hidden, TILE);
    add_change(dropout, a, width);

    norm_forward(learner, &a->final_norm, a->stream, w + row->final_norm * width);
    multiply(SET, a->q, as_stored(w + row->head * width, width), a->final_norm.output, TILE,
             ACTIONS, width, TILE);
}

INLINE void multiply_each(float *out, const float *a, const float *b, Index rows) {
    for (Index i = 0; i < rows * TILE; i += LANES) store(out + i, load(a + i) * load(b + i));
}

/* From the gradient of `q` to that of `attended`, adding to `gradient` on the way. The first
 * tile of a batch has the mode SET, for the matrices only. */
static void block_backward(const Call *call, Mode mode) {
    const Shape *s = &call->learner->shape;
    const Rows *row = &s->row;
    const Activations *a = &call->scratch.forward;
    const ActivationGradients *d = &call->scratch.backward;
    Index width = s->width, hidden = s->feedforward, stride = s->padded_width;
    const float *w = call->scratch.learned.weights;
    float *g = call->scratch.gradient, *transposed = call->scratch.transposed;

    outer_products(mode, g + row->head * stride, d->q, ACTIONS, a->final_norm.output, width,
                   transposed);
    multiply(SET, d->normed, flipped(w + row->head * width, width), d->q, TILE, width, ACTIONS,
             TILE);
    norm_backward(width, &a->final_norm, w + row->final_norm * width, d->normed,
                  g + row->final_norm * stride, SET, d->stream);

    multiply_each(d->change, d->stream, a->kept, width);
    outer_products(mode, g + row->contract * stride, a->hidden, hidden, d->change, width,
                   transposed);
    multiply(SET, d->hidden, as_stored(w + row->contract * width, width), d->change, TILE, hidden,
             width, TILE);
    multiply_each(d->hidden, d->hidden, a->slope, hidden);
    outer_products(mode, g + row->expand * stride, d->hidden, hidden, a->feedforward_norm.output,
                   width, transposed);
    multiply(SET, d->normed, flipped(w + row->expand * width, width), d->hidden, TILE, width,
             hidden, TILE);
    norm_backward(width, &a->feedforward_norm, w + row->feedforward_norm * width, d->normed,
                  g + row->feedforward_norm * stride, ADD, d->stream);

    for (Index i = 0; i < width; i++)
        g[row->class_token * stride + i] += sum_row(d->stream + i * TILE);
    outer_products(mode, g + row->output * stride, a->attended, width, d->stream, width,
                   transposed);
    multiply(SET, d->attended, as_stored(w + row->output * width, width), d->stream, TILE, width,
             width, TILE);
}
