/* The baselines of node_agent/policies that a network may hold beside `robust`. */
#pragma once

#include <math.h>

#include "lanes.h"

typedef struct {
    Vec window, backoff;    /* eb-aloha */
    Vec log_interval, wins; /* paced-aloha */
} Neighbour;

enum { CHANCE };
enum { FIRST_WINDOW, LAST_WINDOW, PAUSE_WHEN_EMPTY };
enum { FIRST_INTERVAL, MAX_INTERVAL, GAIN, LEAK, IDLE_WEIGHT, WIN_WEIGHT, LONE_WINS };

INLINE Vec draw_backoff(Vec window, uint64_t *rng) {
    return __builtin_convertvector(__builtin_convertvector(window * uniform(rng), Ints), Vec);
}

static void start_neighbour(Neighbour *self, const Station *station, uint64_t *rng) {
    if (station->policy == EB_ALOHA) {
        self->window = splat(station->rule[FIRST_WINDOW]);
        self->backoff = draw_backoff(self->window, rng);
    } else if (station->policy == PACED_ALOHA) {
        self->log_interval = logarithm(splat(station->rule[FIRST_INTERVAL]));
        self->wins = splat(station->rule[LONE_WINS]);
    }
}

static Mask neighbour_sends(Neighbour *self, const Station *station, Mask has_frame, Vec retries,
                            uint64_t *rng) {
    if (station->policy == P_ALOHA) return everywhere(uniform(rng) < station->rule[CHANCE]);
    if (station->policy == PACED_ALOHA) {
        float draw = uniform(rng);
        Mask held = below(ZERO, retries) & everywhere(draw >= .35f); /* as in paced_aloha.py */
        return below(self->log_interval, -logarithm(splat(draw))) & ~held;
    }
    Mask counts = has_frame | everywhere(!station->rule[PAUSE_WHEN_EMPTY]);
    Mask due = below(self->backoff, ONE);
    Vec next = pick(due, draw_backoff(self->window, rng), self->backoff - 1);
    self->backoff = pick(counts, next, self->backoff);
    return due;
}

static void neighbour_hears(Neighbour *self, const Station *station, const Mask is[RESULTS],
                            uint64_t *rng) {
    const float *rule = station->rule;
    if (station->policy == EB_ALOHA) {
        Vec doubled = smaller(2 * self->window, splat(rule[LAST_WINDOW]));
        self->window = pick(is[ACK], splat(rule[FIRST_WINDOW]), pick(is[NO_ACK], doubled, self->window));
        self->backoff = pick(is[ACK] | is[NO_ACK], draw_backoff(self->window, rng), self->backoff);
    } else if (station->policy == PACED_ALOHA) {
        Mask rivalled = is[ACK] & below(self->wins, splat(rule[LONE_WINS]));
        Vec evidence = pick(is[COLLISION] | is[NO_ACK], ONE, ZERO);
        evidence = pick(is[IDLE], splat(-rule[IDLE_WEIGHT]), evidence);
        evidence = pick(rivalled, splat(rule[WIN_WEIGHT]), evidence);
        self->wins = pick(is[SUCCESS], ZERO, add_if(rivalled, self->wins, ONE));
        Vec level = self->log_interval + rule[GAIN] * (evidence - rule[LEAK] * self->log_interval);
        self->log_interval = larger(smaller(level, logarithm(splat(rule[MAX_INTERVAL]))), ZERO);
    }
}
