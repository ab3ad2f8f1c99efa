/* Stage: draw weights from the posterior, and carry their gradient back to it. */
#pragma once

#include "matrix.h"
#include "random.h"

INLINE void draw_tile(Random *noise, const float *posterior, Index count, Index first, Index left,
                      float *weights, float *perturbation) {
    Vec normals[TILE_VECTORS];
    next_normals(noise, normals);
    UNROLL for (int v = 0; v < TILE_VECTORS; v++, first += LANES, left -= LANES) {
        if (left <= 0) break;
        Vec offset = exponential(load_up_to(posterior + count + first, left)) * normals[v];
        store(weights + first, load_up_to(posterior + first, left) + offset);
        if (perturbation) store(perturbation + first, offset);
    }
}

/* weights = mean + std * noise. The last term also goes to `perturbation`, unless that is null. */
static void draw_weights(Random *stream, const float *posterior, Index count, float *weights,
                         float *perturbation) {
    Random noise = *stream; /* a copy stays in registers */
    Index first = 0;
    for (; first + TILE <= count; first += TILE)
        draw_tile(&noise, posterior, count, first, TILE, weights, perturbation);
    if (first < count)
        draw_tile(&noise, posterior, count, first, count - first, weights, perturbation);
    clear(weights + count, GROUP); /* the last row is read in whole vectors too */
    *stream = noise;
}

/* Turns `gradient` from that of the TD loss in the weights into that of the whole loss in the
 * means and log stds. With the noise held fixed, a weight's KL term is
 * weight^2 / (2 prior_std^2) - log std, plus a constant. */
static void posterior_backward(const Call *call) {
    const Shape *s = &call->learner->shape;
    const Settings *settings = &call->learner->settings;
    const float *weights = call->scratch.learned.weights, *offsets = call->scratch.perturbation;
    float *gradient = call->scratch.gradient;
    if (s->padded_width != s->width)
        for (Index row = 1; row < s->row.end; row++)
            memmove(gradient + row * s->width, gradient + row * s->padded_width,
                    (size_t)s->width * sizeof(float));

    float pull = (float)(settings->kl_scale / (settings->prior_std * settings->prior_std));
    Vec widening = splat((float)-settings->kl_scale);
    for (Index i = 0, count = s->weights; i < count; i += LANES) {
        Index left = count - i;
        Vec d_mean = scale_add(pull, load(weights + i), load_up_to(gradient + i, left));
        store_up_to(gradient + i, left, d_mean);
        store_up_to(gradient + count + i, left, mul_add(d_mean, load(offsets + i), widening));
    }
}
