/* Stage: the class token's attention over a tile of histories, in feature space.
 * Each function copies the shape, so that no store makes the compiler read its sizes again. */
#pragma once

#include "functions.h"
#include "learner.h"
#include "matrix.h"

/* Input `i` of token `t`, for the samples of a vector. The class token, t = 0, has no inputs. */
INLINE Vec input(const Shape *s, const float *histories, Index t, Index i) {
    return load(histories + ((t - 1) * s->row_size + i) * TILE);
}

/* `start`, plus token `t`'s inputs from `first` on, each times its factor. */
INLINE Vec weigh_inputs(const Shape *s, const float *histories, Index t, Index first,
                        const float *factors, Vec start) {
    for (Index i = first; t && i < s->inputs; i++)
        start = scale_add(factors[i], input(s, histories, t, i), start);
    return start;
}

/* The sum over the tokens of input `i`, each times its row of weights[T][TILE]. */
INLINE Vec sum_over_tokens(const Shape *s, const float *histories, Index i, const float *weights) {
    Vec sum = splat(0);
    for (Index t = 1; t < s->tokens; t++)
        sum = mul_add(load(weights + t * TILE), input(s, histories, t, i), sum);
    return sum;
}

/* The attention norm's 1 / standard deviation, from a quadratic form in the token's features. */
INLINE void scale_tokens(const Call *call, const Fold *fold, const float *histories, Index column) {
    const Shape shape = call->learner->shape, *s = &shape;
    Index padded = s->padded_features;
    const float *gram = fold->gram;
    float *restrict scales = call->scratch.forward.token_scale + column;
    float twice_mean = 2.0f / (float)s->width;
    Vec epsilon = splat((float)call->learner->settings.norm_epsilon);
    for (Index t = 0; t < s->tokens; t++) {
        Vec half = splat(gram[(s->inputs + t) * (padded + 1)]);
        for (Index i = 0; t && i < s->inputs; i++) {
            const float *row = gram + i * padded;
            Vec sum = weigh_inputs(s, histories + column, t, i, row, splat(row[s->inputs + t]));
            half = mul_add(sum, input(s, histories + column, t, i), half);
        }
        Vec variance = scale_add(twice_mean, at_least(splat(0), half), epsilon);
        store(scales + t * TILE, 1.0f / square_root(variance));
    }
}

/* One head's softmax over the tokens, and the sum of their features, each times share * scale. */
INLINE void pool_features(const Call *call, const Fold *fold, const float *histories, Index head,
                          Index column) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    const float *scores = fold->scores + head * s->padded_features;
    const float *scales = a->token_scale + column;
    float *restrict raws = a->raw_scores + head * s->tokens * TILE + column;
    float *restrict shares = a->shares + head * s->tokens * TILE + column;
    float *restrict pooled = a->pooled + head * s->features * TILE + column;

    Vec top = splat(-__builtin_inff());
    for (Index t = 0; t < s->tokens; t++) {
        Vec raw = weigh_inputs(s, histories + column, t, 0, scores, splat(scores[s->inputs + t]));
        Vec score = raw * load(scales + t * TILE);
        store(raws + t * TILE, raw);
        store(shares + t * TILE, score);
        top = at_least(top, score);
    }
    Vec total = splat(0);
    for (Index t = 0; t < s->tokens; t++) {
        Vec exponent = (load(shares + t * TILE) - top) * LOG2_E;
        Vec share = power_of_two(at_least(splat(-NEGLIGIBLE_BITS), exponent));
        store(shares + t * TILE, share);
        total += share;
    }
    Vec inverse = 1.0f / total;
    for (Index t = 0; t < s->tokens; t++) {
        Vec share = load(shares + t * TILE) * inverse, weight = share * load(scales + t * TILE);
        store(shares + t * TILE, share);
        store(pooled + (s->inputs + t) * TILE, weight);
    }
    for (Index i = 0; i < s->inputs; i++)
        store(pooled + i * TILE,
              sum_over_tokens(s, histories + column, i, pooled + s->inputs * TILE));
}

/* The [head_width][K'] rows of one head's values, in `projected` or in its gradient. */
INLINE float *head_values(const Shape *s, float *projected, Index head) {
    return projected + (2 * s->width + head * s->head_width) * s->padded_features;
}

/* From `histories` to `attended`, for the first `columns` samples. */
static void attention_forward(const Call *call, const Fold *fold, const float *histories,
                              Index columns) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    for (Index c = 0; c < columns; c += LANES) scale_tokens(call, fold, histories, c);
    for (Index h = 0; h < s->heads; h++)
        for (Index c = 0; c < columns; c += LANES) pool_features(call, fold, histories, h, c);
    for (Index h = 0; h < s->heads; h++)
        multiply(SET, a->attended + h * s->head_width * TILE,
                 as_stored(head_values(s, fold->projected, h), s->padded_features),
                 a->pooled + h * s->features * TILE, TILE, s->head_width, s->features, columns);
}

/* Adds to the gradient of `token_scale`, and leaves in `terms[K]` that of the head's scores. */
INLINE void pool_features_backward(const Call *call, const float *histories, Index head,
                                   Index column) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    const float *scales = a->token_scale + column;
    const float *raws = a->raw_scores + head * s->tokens * TILE + column;
    const float *shares = a->shares + head * s->tokens * TILE + column;
    float *restrict d_pooled = call->scratch.backward.pooled + column;
    float *restrict d_scales = call->scratch.backward.token_scale + column;
    float *restrict terms = call->scratch.terms + column;

    Vec mean_d_share = splat(0);
    for (Index t = 0; t < s->tokens; t++) {
        Vec d_weight = load(d_pooled + (s->inputs + t) * TILE);
        for (Index i = 0; t && i < s->inputs; i++)
            d_weight =
                mul_add(load(d_pooled + i * TILE), input(s, histories + column, t, i), d_weight);
        store(d_pooled + (s->inputs + t) * TILE, d_weight);
        Vec d_share = d_weight * load(scales + t * TILE);
        mean_d_share = mul_add(load(shares + t * TILE), d_share, mean_d_share);
    }
    for (Index t = 0; t < s->tokens; t++) {
        Vec share = load(shares + t * TILE), scale = load(scales + t * TILE);
        Vec d_weight = load(d_pooled + (s->inputs + t) * TILE);
        Vec d_score = share * (d_weight * scale - mean_d_share), d_raw = d_score * scale;
        Vec d_scale = mul_add(d_weight, share, load(d_scales + t * TILE));
        store(d_scales + t * TILE, mul_add(d_score, load(raws + t * TILE), d_scale));
        store(terms + (s->inputs + t) * TILE, d_raw);
    }
    for (Index i = 0; i < s->inputs; i++)
        store(terms + i * TILE, sum_over_tokens(s, histories + column, i, terms + s->inputs * TILE));
}

/* Adds to the upper triangle of `moments`. `terms` holds its rows for the inputs, [inputs][K],
 * and then the rest of its diagonal, [T]; two positions never meet in one token. */
static void scale_tokens_backward(const Call *call, const float *histories) {
    const Shape shape = call->learner->shape, *s = &shape;
    Index features = s->features, padded = s->padded_features;
    const float *scales = call->scratch.forward.token_scale;
    const float *d_scales = call->scratch.backward.token_scale;
    float *terms = call->scratch.terms, *diagonal = terms + s->inputs * features * TILE;
    for (Index c = 0; c < TILE; c += LANES) {
        for (Index t = 0; t < s->tokens; t++) {
            Vec scale = load(scales + t * TILE + c);
            Vec d_variance = load(d_scales + t * TILE + c) * scale * scale * scale * -0.5f;
            store(diagonal + t * TILE + c, d_variance);
            for (Index i = 0; i < s->inputs; i++)
                store(terms + (i * features + s->inputs + t) * TILE + c,
                      t ? d_variance * input(s, histories + c, t, i) : splat(0));
        }
        for (Index i = 0; i < s->inputs; i++) {
            float *row = terms + i * features * TILE + c;
            for (Index j = i; j < s->inputs; j++)
                store(row + j * TILE, sum_over_tokens(s, histories + c, j, row + s->inputs * TILE));
        }
    }
    float *moments = call->scratch.d_fold.moments;
    for (Index i = 0; i < s->inputs; i++)
        for (Index k = i; k < features; k++)
            moments[i * padded + k] += sum_row(terms + (i * features + k) * TILE);
    for (Index t = 0; t < s->tokens; t++)
        moments[(s->inputs + t) * (padded + 1)] += sum_row(diagonal + t * TILE);
}

/* From the gradient of `attended` to `d_fold`. */
static void attention_backward(const Call *call, const float *histories) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Scratch *m = &call->scratch;
    clear(m->backward.token_scale, s->tokens * TILE);
    for (Index h = 0; h < s->heads; h++) {
        const float *d_attended = m->backward.attended + h * s->head_width * TILE;
        add_outer_products(head_values(s, m->d_fold.projected, h), d_attended, s->head_width,
                           m->forward.pooled + h * s->features * TILE, s->features, m->transposed);
        multiply(SET, m->backward.pooled,
                 flipped(head_values(s, m->learned.projected, h), s->padded_features), d_attended,
                 TILE, s->features, s->head_width, TILE);
        for (Index c = 0; c < TILE; c += LANES) pool_features_backward(call, histories, h, c);
        for (Index k = 0; k < s->features; k++)
            m->d_fold.scores[h * s->padded_features + k] += sum_row(m->terms + k * TILE);
    }
    scale_tokens_backward(call, histories);
}
