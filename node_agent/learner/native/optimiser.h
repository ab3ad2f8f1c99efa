/* Stage: clip the gradient, take Adam's step, and move the target network. */
#pragma once

#include <math.h>

#include "learner.h"
#include "matrix.h"

static float gradient_norm(const float *gradient, Index count) {
    Vec parts[TILE_VECTORS] = {0};
    for (Index i = 0; i < count; i += TILE)
        EACH_VECTOR(v) {
            Index first = i + v * LANES;
            if (first >= count) break;
            Vec part = load_up_to(gradient + first, count - first);
            parts[v] = mul_add(part, part, parts[v]);
        }
    return sqrtf(sum_vectors(parts));
}

static double learning_rate(const Settings *settings, double done) {
    if (done >= settings->decay_updates) return settings->final_learning_rate;
    double left = (1 + cos(3.141592653589793 * (done / settings->decay_updates))) / 2;
    return left * settings->learning_rate + (1 - left) * settings->final_learning_rate;
}

/* 1 - beta^steps. A power below e^-40 would be rounded away, and is slow once it underflows. */
static double bias(double beta, double steps) {
    return (1 - beta) * steps > 40 ? 1 : 1 - pow(beta, steps);
}

INLINE Vec move_toward(Vec from, Vec to, float share) { return scale_add(share, to - from, from); }

/* What one step of Adam uses for every value. */
typedef struct {
    float clip, step, epsilon, first_share, second_share, tau;
} Adam;

/* Counts the update, unless the gradient is not finite. */
static Status begin_adam(const Call *call, Adam *adam) {
    const Learner *learner = call->learner;
    const Settings *settings = &learner->settings;
    double norm = gradient_norm(call->scratch.d_posterior, 2 * learner->shape.weights);
    if (!isfinite(norm)) return NOT_FINITE;

    double done = (double)learner->counters[UPDATES]++;
    /* Both of Adam's bias corrections are moved into its step size and its epsilon. */
    double spread_bias = sqrt(bias(settings->adam_beta2, done + 1));
    double mean_bias = bias(settings->adam_beta1, done + 1);
    *adam = (Adam){
        .clip = (float)(norm > settings->clip_norm ? settings->clip_norm / norm : 1),
        .step = (float)(-learning_rate(settings, done) * spread_bias / mean_bias),
        .epsilon = (float)(settings->adam_epsilon * spread_bias),
        .first_share = (float)(1 - settings->adam_beta1),
        .second_share = (float)(1 - settings->adam_beta2),
        .tau = (float)settings->tau,
    };
    return DONE;
}

/* Moves `count` values of the posterior, from `start` on, and the target's toward them. */
INLINE void apply_adam(const Call *call, Adam adam, Index start, Index count) {
    const Learner *learner = call->learner;
    const float *gradient = call->scratch.d_posterior + start;
    float *firsts = learner->first_moment + start, *seconds = learner->second_moment + start;
    float *posterior = learner->posterior + start, *target = learner->target + start;
    for (Index i = 0; i < count; i += LANES) {
        Index left = count - i;
        prefetch_ahead(gradient, i);
        prefetch_ahead(firsts, i);
        prefetch_ahead(seconds, i);
        prefetch_ahead(posterior, i);
        prefetch_ahead(target, i);
        Vec clipped = load_up_to(gradient + i, left) * adam.clip;
        Vec first = move_toward(load_up_to(firsts + i, left), clipped, adam.first_share);
        Vec squared = clipped * clipped;
        Vec second = move_toward(load_up_to(seconds + i, left), squared, adam.second_share);
        Vec direction = first / (square_root(second) + adam.epsilon);
        Vec learned = scale_add(adam.step, direction, load_up_to(posterior + i, left));
        Vec followed = move_toward(load_up_to(target + i, left), learned, adam.tau);
        store_up_to(firsts + i, left, first);
        store_up_to(seconds + i, left, second);
        store_up_to(posterior + i, left, learned);
        store_up_to(target + i, left, followed);
    }
}
