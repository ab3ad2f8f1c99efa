/* Stage: draw weights from the posterior, and carry their gradient back to it. */
#pragma once

#include "matrix.h"
#include "random.h"

/* Where a network's weights come from, and where they go. */
typedef struct {
    const float *mean;
    const float *std; /* if null, the log stds that follow the means are used */
    Index count;
    float *weights;
    float *perturbation; /* std * noise, unless null */
} Drawing;

/* weights = mean + std * noise, for `n` vectors from `first` on, with `left` values to go. */
INLINE void perturb(Drawing d, const float *normals, Index first, int n, Index left) {
    const float *spreads = d.std ? d.std : d.mean + d.count;
    Vec spread[CHAINS];
    EACH_OF(c, n) {
        prefetch_ahead(d.mean + first, c * LANES);
        prefetch_ahead(spreads + first, c * LANES);
        spread[c] = load_up_to(spreads + first + c * LANES, left);
    }
    if (!d.std) exponentials(spread, n);
    EACH_OF(c, n) {
        Index i = first + c * LANES;
        Vec offset = spread[c] * load(normals + c * LANES);
        store(d.weights + i, load_up_to(d.mean + i, left) + offset);
        if (d.perturbation) store(d.perturbation + i, offset);
    }
}

/* The weights from `first` to `end`, which are at most CHUNK. */
INLINE void draw_part(Random *noise, Drawing d, Index first, Index end) {
    _Alignas(Vec) float normals[CHUNK];
    fill_normals(noise, normals, end - first);
    Index i = first;
    for (; i + CHAINS * LANES <= end; i += CHAINS * LANES)
        perturb(d, normals + (i - first), i, CHAINS, LANES);
    for (; i < end; i += LANES) perturb(d, normals + (i - first), i, 1, end - i);
    if (end == d.count) clear(d.weights + end, GROUP); /* the last row is read in whole vectors */
}

INLINE void draw_weights(Random *noise, Drawing d) {
    for (Index first = 0; first < d.count; first += CHUNK)
        draw_part(noise, d, first, smaller(first + CHUNK, d.count));
}

/* An update's two networks. `std` may be null. */
INLINE Drawing learned_drawing(const Call *call, const float *std) {
    return (Drawing){call->learner->posterior, std, call->learner->shape.weights,
                     call->scratch.learned.weights, call->scratch.perturbation};
}

INLINE Drawing target_drawing(const Call *call) {
    return (Drawing){call->learner->target, NULL, call->learner->shape.weights,
                     call->scratch.target.weights, NULL};
}

/* The posterior's standard deviations, if they were worked out since the last update. */
INLINE const float *known_std(const Learner *learner) {
    return learner->counters[STD_UPDATES] == learner->counters[UPDATES] ? learner->std : NULL;
}

static const float *current_std(const Learner *learner) {
    Index count = learner->shape.weights;
    const float *log_std = learner->posterior + count;
    float *std = learner->std;
    if (known_std(learner)) return std;
    for (Index i = 0; i < count; i += LANES) {
        Vec x = load_up_to(log_std + i, count - i);
        exponentials(&x, 1);
        store_up_to(std + i, count - i, x);
    }
    learner->counters[STD_UPDATES] = learner->counters[UPDATES];
    return std;
}

/* From `gradient` and `perturbation` to the gradient of the whole loss in the means and log stds.
 * With the noise held fixed, a weight's KL term is weight^2 / (2 prior_std^2) - log std, plus a
 * constant. */
static void posterior_backward(const Call *call) {
    const Shape *s = &call->learner->shape;
    const Settings *settings = &call->learner->settings;
    const Scratch *m = &call->scratch;
    const float *weights = m->learned.weights;
    float *d_means = m->d_posterior, *offsets = m->perturbation;
    if (s->padded_width != s->width)
        for (Index row = s->row.end - 1; row >= 0; row--)
            memmove(d_means + row * s->width, m->gradient + row * s->padded_width,
                    (size_t)s->width * sizeof(float));

    float pull = (float)(settings->kl_scale / (settings->prior_std * settings->prior_std));
    Vec widening = splat((float)-settings->kl_scale);
    for (Index i = 0, count = s->weights; i < count; i += LANES) {
        prefetch_ahead(offsets, i);
        Vec d_mean = scale_add(pull, load(weights + i), load_up_to(d_means + i, count - i));
        store_up_to(d_means + i, count - i, d_mean);
        store(offsets + i, mul_add(d_mean, load(offsets + i), widening));
    }
}
