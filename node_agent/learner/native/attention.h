/* Stage: the class token's attention over a tile of histories, in feature space.
 * Each function copies the shape, so that no store makes the compiler read its sizes again. */
#pragma once

#include "functions.h"
#include "learner.h"
#include "matrix.h"

/* Vector `v` of a row of a tile. */
INLINE Vec get(const float *tile, Index row, int v) { return load(tile + row * TILE + v * LANES); }
INLINE void put(float *tile, Index row, int v, Vec x) { store(tile + row * TILE + v * LANES, x); }

/* The rows of token `t`'s inputs. The class token, t = 0, has none. */
INLINE const float *inputs_of(const Shape *s, const float *histories, Index t) {
    return histories + (t - 1) * s->row_size * TILE;
}

/* sums = the factor of token `t`'s position, plus its inputs from `first` on, each times its own. */
INLINE void weigh_features(const Shape *s, const float *histories, Index t, Index first,
                           const float *factors, Vec *sums, int vectors) {
    EACH_OF(v, vectors) sums[v] = splat(factors[s->inputs + t]);
    for (Index i = first; t && i < s->inputs; i++)
        EACH_OF(v, vectors)
            sums[v] = scale_add(factors[i], get(inputs_of(s, histories, t), i, v), sums[v]);
}

/* Row `i` of rows[K][TILE] = the sum over the tokens of input `i` times their position's row. */
INLINE void sum_over_tokens(const Shape *s, const float *histories, Index i, float *rows,
                            int vectors) {
    Vec sums[TILE_VECTORS] = {0};
    for (Index t = 1; t < s->tokens; t++)
        EACH_OF(v, vectors)
            sums[v] = mul_add(get(rows, s->inputs + t, v), get(inputs_of(s, histories, t), i, v),
                              sums[v]);
    EACH_OF(v, vectors) put(rows, i, v, sums[v]);
}

/* The attention norm's 1 / standard deviation, from a quadratic form in the token's features. */
INLINE void scale_tokens(const Call *call, const Fold *fold, const float *histories, int vectors) {
    const Shape shape = call->learner->shape, *s = &shape;
    Index padded = s->padded_features;
    const float *gram = fold->gram;
    float *scales = call->scratch.forward.token_scale;
    float twice_mean = 2.0f / (float)s->width;
    Vec epsilon = splat((float)call->learner->settings.norm_epsilon);
    for (Index t = 0; t < s->tokens; t++) {
        Vec half[TILE_VECTORS], sums[TILE_VECTORS];
        EACH_OF(v, vectors) half[v] = splat(gram[(s->inputs + t) * (padded + 1)]);
        for (Index i = 0; t && i < s->inputs; i++) {
            weigh_features(s, histories, t, i, gram + i * padded, sums, vectors);
            EACH_OF(v, vectors)
                half[v] = mul_add(sums[v], get(inputs_of(s, histories, t), i, v), half[v]);
        }
        EACH_OF(v, vectors) {
            Vec variance = scale_add(twice_mean, at_least(splat(0), half[v]), epsilon);
            put(scales, t, v, 1.0f / square_root(variance));
        }
    }
}

/* One head's softmax over the tokens, and the sum of their features, each times share * scale. */
INLINE void pool_features(const Call *call, const Fold *fold, const float *histories, Index head,
                          int vectors) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    const float *scores = fold->scores + head * s->padded_features, *scales = a->token_scale;
    float *raws = a->raw_scores + head * s->tokens * TILE;
    float *shares = a->shares + head * s->tokens * TILE;
    float *pooled = a->pooled + head * s->features * TILE;

    Vec top[TILE_VECTORS], raw[TILE_VECTORS], total[TILE_VECTORS] = {0}, inverse[TILE_VECTORS];
    EACH_OF(v, vectors) top[v] = splat(-__builtin_inff());
    for (Index t = 0; t < s->tokens; t++) {
        weigh_features(s, histories, t, 0, scores, raw, vectors);
        EACH_OF(v, vectors) {
            Vec score = raw[v] * get(scales, t, v);
            put(raws, t, v, raw[v]);
            put(shares, t, v, score);
            top[v] = at_least(top[v], score);
        }
    }
    for (Index t = 0; t < s->tokens; t++)
        EACH_OF(v, vectors) {
            Vec exponent = (get(shares, t, v) - top[v]) * LOG2_E;
            Vec share = power_of_two(at_least(splat(-NEGLIGIBLE_BITS), exponent));
            put(shares, t, v, share);
            total[v] += share;
        }
    EACH_OF(v, vectors) inverse[v] = 1.0f / total[v];
    for (Index t = 0; t < s->tokens; t++)
        EACH_OF(v, vectors) {
            Vec share = get(shares, t, v) * inverse[v];
            put(shares, t, v, share);
            put(pooled, s->inputs + t, v, share * get(scales, t, v));
        }
    for (Index i = 0; i < s->inputs; i++) sum_over_tokens(s, histories, i, pooled, vectors);
}

/* The [head_width][K'] rows of one head's values, in `projected` or in its gradient. */
INLINE float *head_values(const Shape *s, float *projected, Index head) {
    return projected + (2 * s->width + head * s->head_width) * s->padded_features;
}

/* From `histories` to `attended`, for the samples of the first `vectors` vectors. */
INLINE void attention_forward(const Call *call, const Fold *fold, const float *histories,
                              int vectors) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    scale_tokens(call, fold, histories, vectors);
    for (Index h = 0; h < s->heads; h++) pool_features(call, fold, histories, h, vectors);
    for (Index h = 0; h < s->heads; h++)
        multiply(SET, a->attended + h * s->head_width * TILE,
                 as_stored(head_values(s, fold->projected, h), s->padded_features),
                 a->pooled + h * s->features * TILE, TILE, s->head_width, s->features,
                 vectors * LANES);
}

/* Adds to the gradient of `token_scale`, and leaves in `terms[K]` that of the head's scores. */
INLINE void pool_features_backward(const Call *call, const float *histories, Index head) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Activations *a = &call->scratch.forward;
    const float *scales = a->token_scale;
    const float *raws = a->raw_scores + head * s->tokens * TILE;
    const float *shares = a->shares + head * s->tokens * TILE;
    float *d_pooled = call->scratch.backward.pooled, *terms = call->scratch.terms;
    float *d_scales = call->scratch.backward.token_scale;

    Vec mean_d_share[TILE_VECTORS] = {0};
    for (Index t = 0; t < s->tokens; t++) {
        Vec d_weight[TILE_VECTORS];
        EACH_VECTOR(v) d_weight[v] = get(d_pooled, s->inputs + t, v);
        for (Index i = 0; t && i < s->inputs; i++)
            EACH_VECTOR(v)
                d_weight[v] = mul_add(get(d_pooled, i, v), get(inputs_of(s, histories, t), i, v),
                                      d_weight[v]);
        EACH_VECTOR(v) {
            put(d_pooled, s->inputs + t, v, d_weight[v]);
            Vec d_share = d_weight[v] * get(scales, t, v);
            mean_d_share[v] = mul_add(get(shares, t, v), d_share, mean_d_share[v]);
        }
    }
    for (Index t = 0; t < s->tokens; t++)
        EACH_VECTOR(v) {
            Vec share = get(shares, t, v), scale = get(scales, t, v);
            Vec d_weight = get(d_pooled, s->inputs + t, v);
            Vec d_score = share * (d_weight * scale - mean_d_share[v]);
            Vec d_scale = mul_add(d_weight, share, get(d_scales, t, v));
            put(d_scales, t, v, mul_add(d_score, get(raws, t, v), d_scale));
            put(terms, s->inputs + t, v, d_score * scale);
        }
    for (Index i = 0; i < s->inputs; i++) sum_over_tokens(s, histories, i, terms, TILE_VECTORS);
}

/* Adds to the upper triangle of `moments`. `terms` holds its rows for the inputs, [inputs][K],
 * and then the rest of its diagonal, [T]; two positions never meet in one token. */
static void scale_tokens_backward(const Call *call, const float *histories) {
    const Shape shape = call->learner->shape, *s = &shape;
    Index features = s->features, padded = s->padded_features;
    const float *scales = call->scratch.forward.token_scale;
    const float *d_scales = call->scratch.backward.token_scale;
    float *terms = call->scratch.terms, *diagonal = terms + s->inputs * features * TILE;
    for (Index t = 0; t < s->tokens; t++)
        EACH_VECTOR(v) {
            Vec scale = get(scales, t, v);
            put(diagonal, t, v, get(d_scales, t, v) * scale * scale * scale * -0.5f);
        }
    for (Index i = 0; i < s->inputs; i++) {
        float *rows = terms + i * features * TILE;
        EACH_VECTOR(v) put(rows, s->inputs, v, splat(0));
        for (Index t = 1; t < s->tokens; t++)
            EACH_VECTOR(v)
                put(rows, s->inputs + t, v,
                    get(diagonal, t, v) * get(inputs_of(s, histories, t), i, v));
        for (Index j = i; j < s->inputs; j++) sum_over_tokens(s, histories, j, rows, TILE_VECTORS);
    }
    float *moments = call->scratch.d_fold.moments;
    for (Index i = 0; i < s->inputs; i++)
        for (Index k = i; k < features; k++)
            moments[i * padded + k] += sum_row(terms + (i * features + k) * TILE);
    for (Index t = 0; t < s->tokens; t++)
        moments[(s->inputs + t) * (padded + 1)] += sum_row(diagonal + t * TILE);
}

/* From the gradient of `attended` to `d_fold`. */
static void attention_backward(const Call *call, const float *histories, Mode mode) {
    const Shape shape = call->learner->shape, *s = &shape;
    const Scratch *m = &call->scratch;
    clear(m->backward.token_scale, s->tokens * TILE);
    for (Index h = 0; h < s->heads; h++) {
        const float *d_attended = m->backward.attended + h * s->head_width * TILE;
        outer_products(mode, head_values(s, m->d_fold.projected, h), d_attended, s->head_width,
                       m->forward.pooled + h * s->features * TILE, s->features, m->transposed);
        multiply(SET, m->backward.pooled,
                 flipped(head_values(s, m->learned.projected, h), s->padded_features), d_attended,
                 TILE, s->features, s->head_width, TILE);
        pool_features_backward(call, histories, h);
        for (Index k = 0; k < s->features; k++)
            m->d_fold.scores[h * s->padded_features + k] += sum_row(m->terms + k * TILE);
    }
    scale_tokens_backward(call, histories);
}
