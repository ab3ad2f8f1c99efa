/* The engine's steps, stage by stage. Compiled once for each instruction set, by isa_*.c. */
#pragma once

#include "attention.h"
#include "block.h"
#include "fold.h"
#include "optimiser.h"
#include "posterior.h"
#include "replay.h"
#include "single.h"

static void q_values(const Call *call, float q[ACTIONS]) {
    const Learner *learner = call->learner;
    const Scratch *m = &call->scratch;
    Random noise = open_random(learner, FOR_NOISE);
    draw_single_dropout(learner, m->single.factors);
    learner->counters[DRAWS]++;

    gather_history(call);
    draw_weights(&noise, (Drawing){learner->posterior, current_std(learner), learner->shape.weights,
                                   m->learned.weights, NULL});
    fold_forward(learner, &m->learned);
    attention_forward(call, &m->learned, m->windows, 1);
    block_single(call, q);
}

/* Leaves a tile's Q-values in `scratch.forward.q`. */
static void q_network(const Call *call, const Fold *fold, const float *histories, Dropout *dropout,
                      bool for_backward) {
    attention_forward(call, fold, histories, TILE_VECTORS);
    block_forward(call, fold, dropout, for_backward);
}

/* Adds to each reward the discounted double-Q value of the next history. */
static void add_next_values(const Call *call, Dropout *dropout, float td_target[TILE]) {
    const Scratch *m = &call->scratch;
    const float *next_histories = m->windows + call->learner->shape.row_size * TILE;
    const float *q = m->forward.q;
    int best[TILE];
    q_network(call, &m->learned, next_histories, dropout, false);
    for (Index c = 0; c < TILE; c++) best[c] = q[TILE + c] > q[c];

    float gamma = (float)call->learner->settings.gamma;
    q_network(call, &m->target, next_histories, dropout, false);
    for (Index c = 0; c < TILE; c++) td_target[c] += gamma * q[best[c] * TILE + c];
}

/* Adds one tile's share of the gradient of mean(TD error^2 / 2), and returns its share of that
 * loss. */
static double learn_from_tile(const Call *call, Index first, Dropout *dropout) {
    const Shape *s = &call->learner->shape;
    const Scratch *m = &call->scratch;
    const float *histories = m->windows, *q = m->forward.q;
    const float *taken_step = m->windows + (s->history * s->row_size + s->inputs) * TILE;
    const float *actions = taken_step + ACTION * TILE;
    Index count = smaller(TILE, s->batch - first);
    gather_transitions(call, m->ages + first, count);

    float td_target[TILE];
    memcpy(td_target, taken_step + REWARD * TILE, sizeof td_target);
    if (looks_ahead(call->learner))
        add_next_values(call, dropout, td_target);
    else
        skip_factors(dropout, 2 * (s->feedforward + s->width));

    float share = 1.0f / (float)s->batch;
    double squares = 0;
    q_network(call, &m->learned, histories, dropout, true);
    clear(m->backward.q, ACTIONS * TILE);
    for (Index c = 0; c < count; c++) {
        Index taken = (actions[c] != 0) * TILE + c;
        float td_error = q[taken] - td_target[c];
        m->backward.q[taken] = td_error * share;
        squares += (double)td_error * td_error;
    }
    Mode mode = first ? ADD : SET;
    block_backward(call, mode);
    attention_backward(call, histories, mode);
    return squares * share / 2;
}

/* The weights of an update's two networks. The target's noise follows the learned network's. */
static void draw_networks(const Call *call) {
    Random noise = open_random(call->learner, FOR_NOISE);
    draw_weights(&noise, learned_drawing(call, known_std(call->learner)));
    if (looks_ahead(call->learner)) draw_weights(&noise, target_drawing(call));
}

/* Adam's step and then `draw_networks`, a few weights at a time. Adam waits for memory and a draw
 * for arithmetic, so each hides the other's wait, and the draw finds its inputs in the cache. */
static void apply_adam_and_draw(const Call *call, Adam adam) {
    enum { PART = 8 * TILE };
    const Learner *learner = call->learner;
    Index count = learner->shape.weights;
    Random noise = open_random(learner, FOR_NOISE), target_noise = noise;
    if (looks_ahead(learner)) target_noise = after_tiles(noise, round_up(count, TILE) / TILE);
    for (Index first = 0; first < count; first += PART) {
        Index end = smaller(first + PART, count);
        apply_adam(call, adam, first, end - first);
        apply_adam(call, adam, count + first, end - first);
        draw_part(&noise, learned_drawing(call, NULL), first, end);
        if (looks_ahead(learner)) draw_part(&target_noise, target_drawing(call), first, end);
    }
}

/* Every update of a call but the last draws the weights of the next. */
static Status update(const Call *call, bool is_first, bool is_last, double *td_loss) {
    const Learner *learner = call->learner;
    const Scratch *m = &call->scratch;
    if (pick_ages(call, m->ages) != DONE) return NOTHING_TO_SAMPLE;
    prefetch_windows(call, m->ages);
    if (is_first) draw_networks(call);
    Dropout dropout = open_dropout(learner);
    learner->counters[DRAWS]++;

    fold_forward(learner, &m->learned);
    if (looks_ahead(learner)) fold_forward(learner, &m->target);
    clear_gradients(call);
    *td_loss = 0;
    for (Index first = 0; first < learner->shape.batch; first += TILE)
        *td_loss += learn_from_tile(call, first, &dropout);
    fold_backward(call);
    posterior_backward(call);

    Adam adam;
    if (begin_adam(call, &adam) != DONE) return NOT_FINITE;
    if (is_last)
        apply_adam(call, adam, 0, 2 * learner->shape.weights);
    else
        apply_adam_and_draw(call, adam);
    return DONE;
}

/* The random numbers that the next step will use, so that torch can be given the same. */
static Status peek_draws(const Call *call, Draws draws) {
    const Shape *s = &call->learner->shape;
    float values[TILE];
    Random noise = open_random(call->learner, FOR_NOISE);
    for (Index network = 0; network < 2; network++)
        for (Index first = 0; first < s->weights; first += TILE) {
            fill_normals(&noise, values, TILE);
            for (Index i = 0; i < TILE && first + i < s->weights; i++)
                draws.noise[network * s->weights + first + i] = values[i];
        }

    Dropout dropout = open_dropout(call->learner);
    Index rows = s->feedforward + s->width;
    for (Index first = 0; first < s->batch; first += TILE)
        for (Index pass = 0; pass < 3; pass++)
            for (Index row = 0; row < rows; row++) {
                fill_factors(&dropout, values, TILE);
                for (Index c = 0; c < TILE && first + c < s->batch; c++)
                    draws.dropout[(pass * s->batch + first + c) * rows + row] = values[c];
            }

    draw_single_dropout(call->learner, call->scratch.single.factors);
    memcpy(draws.action_dropout, call->scratch.single.factors, (size_t)rows * sizeof(float));
    return pick_ages(call, draws.ages);
}
