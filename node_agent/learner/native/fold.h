/* Stage: work out, once for a draw of the weights, all of attention that needs no input. */
#pragma once

#include <math.h>

#include "learner.h"
#include "matrix.h"

/* Takes from each column of matrix[rows][columns] its mean. */
static void centre_columns(float *matrix, Index rows, Index columns) {
    for (Index k = 0; k < columns; k += LANES) {
        Vec sum = splat(0);
        for (Index d = 0; d < rows; d++) sum += load(matrix + d * columns + k);
        Vec mean = sum * (1.0f / (float)rows);
        for (Index d = 0; d < rows; d++)
            store(matrix + d * columns + k, load(matrix + d * columns + k) - mean);
    }
}

/* out[d][k] = in[d][k] * factors[d] */
INLINE void scale_rows(float *out, const float *in, const float *factors, Index rows,
                       Index columns) {
    for (Index k = 0; k < columns; k += LANES)
        for (Index d = 0; d < rows; d++)
            store(out + d * columns + k, load(in + d * columns + k) * factors[d]);
}

/* Of the class token, with the norm's epsilon. */
INLINE float class_variance(const Learner *learner, const Fold *fold) {
    const Shape *s = &learner->shape;
    return fold->gram[s->inputs * (s->padded_features + 1)] * (2.0f / (float)s->width) +
           (float)learner->settings.norm_epsilon;
}

/* Normalises the class token's query, and divides it by the root of the head's width. */
INLINE float query_scale(const Learner *learner, const Fold *fold) {
    return 1 / sqrtf(class_variance(learner, fold) * (float)learner->shape.head_width);
}

static void fold_forward(const Learner *learner, const Fold *fold) {
    const Shape *s = &learner->shape;
    Index width = s->width, padded = s->padded_features;
    const float *weights = fold->weights;

    /* The embedding's rows and the positions' lie together: one row for each feature. */
    transpose(fold->centred, weights + s->row.embedding * width, width, s->features, width);
    for (Index d = 0; d < width; d++)
        fold->class_row[d] = fold->centred[d * padded + s->inputs] +=
            weights[s->row.class_token * width + d];
    centre_columns(fold->centred, width, padded);

    multiply(SET, fold->gram, flipped(fold->centred, padded), fold->centred, padded, s->features,
             width, padded);
    for (Index k = 0; k < s->features; k++) fold->gram[k * padded + k] *= 0.5f;

    scale_rows(fold->gained, fold->centred, weights + s->row.attention_norm * width, width, padded);
    multiply(SET, fold->projected, as_stored(weights + s->row.query * width, width), fold->gained,
             padded, 3 * width, width, padded);

    const float *queries = fold->projected, *keys = queries + width * padded;
    float scale = query_scale(learner, fold);
    for (Index h = 0; h < s->heads; h++)
        for (Index k = 0; k < padded; k += LANES) {
            Vec sum = splat(0);
            for (Index e = h * s->head_width; e < (h + 1) * s->head_width; e++)
                sum = scale_add(queries[e * padded + s->inputs], load(keys + e * padded + k), sum);
            store(fold->scores + h * padded + k, sum * scale);
        }
}

/* Those that every tile adds to. The first tile sets the matrices'. */
static void clear_gradients(const Call *call) {
    const Shape *s = &call->learner->shape;
    const FoldGradient *d = &call->scratch.d_fold;
    Index rows[] = {s->row.class_token, s->row.feedforward_norm, s->row.final_norm};
    for (int i = 0; i < 3; i++)
        clear(call->scratch.gradient + rows[i] * s->padded_width, s->padded_width);
    clear(d->scores, s->heads * s->padded_features);
    clear(d->moments, s->features * s->padded_features);
}

/* From the scores to the keys, and to the class token's query and variance. */
static void scores_backward(const Call *call) {
    const Shape *s = &call->learner->shape;
    const Fold *fold = &call->scratch.learned;
    const FoldGradient *d = &call->scratch.d_fold;
    Index padded = s->padded_features;
    const float *queries = fold->projected, *keys = queries + s->width * padded;
    float *d_keys = d->projected + s->width * padded;
    float scale = query_scale(call->learner, fold);
    for (Index h = 0; h < s->heads; h++) {
        const float *d_scores = d->scores + h * padded;
        for (Index e = h * s->head_width; e < (h + 1) * s->head_width; e++) {
            d->query[e] = scale * dot(keys + e * padded, d_scores, padded);
            float query = scale * queries[e * padded + s->inputs];
            for (Index k = 0; k < padded; k += LANES)
                store(d_keys + e * padded + k, load(d_scores + k) * query);
        }
    }
    d->moments[s->inputs * (padded + 1)] -=
        0.5f * dot(d->scores, fold->scores, s->heads * padded) / class_variance(call->learner, fold);
}

/* Only the class token has a query, so only its feature takes part. Expects the transpose of
 * `gained` in `transposed`. */
static void query_backward(const Call *call) {
    const Shape *s = &call->learner->shape;
    const Scratch *m = &call->scratch;
    Index width = s->width, padded = s->padded_features, stride = s->padded_width;
    float *class_feature = m->transposed + s->inputs * stride, *d_feature = m->d_fold.feature;
    multiply(SET, m->gradient + s->row.query * stride, as_stored(m->d_fold.query, 1), class_feature,
             stride, width, 1, stride);
    multiply(SET, d_feature, as_stored(m->d_fold.query, width),
             m->learned.weights + s->row.query * width, width, 1, width, stride);
    clear(m->d_fold.gained, width * padded);
    for (Index d = 0; d < width; d++) m->d_fold.gained[d * padded + s->inputs] = d_feature[d];
}

/* Finishes `gradient`, given `d_fold` for the whole batch. On entry the class token's row holds
 * only what reached it along the residual path. */
static void fold_backward(const Call *call) {
    const Shape *s = &call->learner->shape;
    const Fold *fold = &call->scratch.learned;
    const FoldGradient *d = &call->scratch.d_fold;
    Index width = s->width, padded = s->padded_features, stride = s->padded_width;
    float *gradient = call->scratch.gradient, *transposed = call->scratch.transposed;
    scores_backward(call);

    transpose(transposed, fold->gained, padded, width, s->features);
    query_backward(call);
    const float *d_keys_and_values = d->projected + width * padded;
    multiply(SET, gradient + s->row.key * stride, as_stored(d_keys_and_values, padded), transposed,
             stride, 2 * width, s->features, stride);
    multiply(ADD, d->gained, flipped(fold->weights + s->row.key * width, width), d_keys_and_values,
             padded, width, 2 * width, padded);
    for (Index i = 0; i < width; i++)
        gradient[s->row.attention_norm * stride + i] =
            dot(d->gained + i * padded, fold->centred + i * padded, padded);

    /* A variance is |centred * features|^2 / width. Attention summed the upper triangle only. */
    float twice_mean = 2.0f / (float)width;
    for (Index k = 0; k < s->features; k++) d->moments[k * padded + k] *= twice_mean;
    for (Index i = 0; i < s->inputs; i++)
        for (Index k = i + 1; k < s->features; k++)
            d->moments[k * padded + i] = d->moments[i * padded + k] *= twice_mean;
    float *d_centred = d->gained;
    scale_rows(d_centred, d->gained, fold->weights + s->row.attention_norm * width, width, padded);
    multiply(ADD, d_centred, as_stored(fold->centred, padded), d->moments, padded, width,
             s->features, padded);
    centre_columns(d_centred, width, padded);
    transpose(gradient + s->row.embedding * stride, d_centred, padded, width, s->features);

    float *d_position = gradient + s->row.positions * stride;
    float *d_class_token = gradient + s->row.class_token * stride;
    for (Index i = 0; i < stride; i += LANES) {
        Vec both = load(d_position + i) + load(d_class_token + i);
        store(d_position + i, both);
        store(d_class_token + i, both);
    }
}
