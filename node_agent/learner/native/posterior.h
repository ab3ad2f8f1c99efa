/* Stage: draw weights from the posterior, and carry their gradient back to it. */
#pragma once

#include "matrix.h"
#include "random.h"

/* weights = mean + std * noise. The last term also goes to `perturbation`, unless that is null.
 * Without `std`, the log stds that follow the means are used. */
INLINE void draw_weights(Random *noise, const float *mean, const float *std, Index count,
                         float *weights, float *perturbation) {
    _Alignas(Vec) float normals[CHUNK];
    for (Index first = 0; first < count; first += CHUNK) {
        Index end = smaller(first + CHUNK, count);
        fill_normals(noise, normals, end - first);
        for (Index i = first; i < end; i += LANES) {
            Index left = count - i;
            prefetch_ahead(mean, i);
            prefetch_ahead(std ? std : mean + count, i);
            Vec spread = std ? load_up_to(std + i, left)
                             : exponential(load_up_to(mean + count + i, left));
            Vec offset = spread * load(normals + (i - first));
            store(weights + i, load_up_to(mean + i, left) + offset);
            if (perturbation) store(perturbation + i, offset);
        }
    }
    clear(weights + count, GROUP); /* the last row is read in whole vectors too */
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
    for (Index i = 0; i < count; i += LANES)
        store_up_to(std + i, count - i, exponential(load_up_to(log_std + i, count - i)));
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
