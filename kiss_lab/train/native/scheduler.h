/* The scheduler of node_agent/methods/robust/scheduler.py, which explains it. */
#pragma once

#include <math.h>

#include "lanes.h"

typedef struct {
    Vec kept[EVENTS][CELLS], added[EVENTS][CELLS], span[AVERAGES + 1];
    Vec hidden[HIDDEN][INPUTS], direct[2][INPUTS], output[2][TERMS][HIDDEN + 1];
} Weights;
_Static_assert(sizeof(Weights) == WEIGHTS * sizeof(Vec), "WEIGHTS counts the weights");

typedef struct {
    Vec gains[2][TERMS], recent[CELLS - PHASE_CELLS], sums[PHASE_CELLS];
    Vec seen[RESULTS], expected[RESULTS], empty;
    Vec averages[AVERAGES], youth;
    int slots;
} Scheduler;

INLINE Vec as_input(Vec share) {
    return MUL_ADD(logarithm((share + 1e-3f) / (1.001f - share)), splat(1.f / 3), ONE);
}

static void set_gains(Scheduler *self, const Weights *w, int cycle) {
    Vec x[INPUTS], units[HIDDEN] = {0};
    EACH(k, AVERAGES) x[k] = as_input(self->averages[k]);
    EACH(k, PHASE_CELLS) x[AVERAGES + k] = as_input(self->sums[k] * (1.f / cycle));
    x[INPUTS - 3] = self->youth;
    x[INPUTS - 2] = logarithm(splat(cycle / 240.f));
    x[INPUTS - 1] = ONE;
    Vec direct[2] = {0};
    EACH(k, INPUTS) {
        EACH(h, HIDDEN) units[h] = MUL_ADD(w->hidden[h][k], x[k], units[h]);
        EACH(head, 2) direct[head] = MUL_ADD(w->direct[head][k], x[k], direct[head]);
    }
    EACH(h, HIDDEN) units[h] = larger(units[h], ZERO);
    EACH(head, 2) EACH(term, TERMS) {
        Vec gain = w->output[head][term][HIDDEN];
        EACH(h, HIDDEN) gain = MUL_ADD(w->output[head][term][h], units[h], gain);
        self->gains[head][term] = term == CELLS ? gain + direct[head] : gain;
    }
}

static void review(Scheduler *self, const Weights *w, int cycle) {
    Vec totals[AVERAGES], least = splat((float)REVIEW_SLOTS / self->slots);
    EACH(r, RESULTS) {
        totals[r] = self->expected[r];
        totals[RESULTS + r] = self->seen[r] - self->expected[r];
    }
    totals[AVERAGES - 3] = self->seen[ACK];
    totals[AVERAGES - 2] = totals[AVERAGES - 1] = self->empty;
    EACH(k, AVERAGES + 1) {
        Vec rate = (float)REVIEW_SLOTS / MUL_ADD(w->span[k], splat(cycle), splat(REVIEW_SLOTS));
        if (k == AVERAGES) {
            self->youth -= rate * self->youth;
        } else {
            Vec change = totals[k] * (1.f / REVIEW_SLOTS) - self->averages[k];
            self->averages[k] = MUL_ADD(larger(rate, least), change, self->averages[k]);
        }
    }
    EACH(r, RESULTS) self->seen[r] = self->expected[r] = ZERO;
    self->empty = ZERO;
    set_gains(self, w, cycle);
}

INLINE Vec log_odds(const Scheduler *self, const Vec *phase) {
    Vec heads[2];
    EACH(head, 2) {
        heads[head] = self->gains[head][CELLS];
        EACH(k, CELLS) {
            Vec cell = k < PHASE_CELLS ? phase[k] : self->recent[k - PHASE_CELLS];
            heads[head] = MUL_ADD(self->gains[head][k], cell, heads[head]);
        }
    }
    return MUL_ADD(phase[0], heads[0] - heads[1], heads[1]);
}

INLINE void remember(Scheduler *self, const Weights *w, Vec *phase, const Mask is[RESULTS],
                     Mask had_frame, int cycle) {
    EACH(r, RESULTS) {
        self->seen[r] = add_if(is[r], self->seen[r], ONE);
        self->expected[r] = add_if(is[r], self->expected[r], phase[r < ACK]);
    }
    self->empty = add_if(~had_frame, self->empty, ONE);
    Mask unused = is[IDLE] & ~had_frame;
    EACH(k, CELLS) {
        Vec *cell = k < PHASE_CELLS ? &phase[k] : &self->recent[k - PHASE_CELLS];
        Vec before = *cell, after = MUL_ADD(w->kept[IDLE][k], before, w->added[IDLE][k]);
        EACH(e, EVENTS) if (e != IDLE) {
            Vec moved = MUL_ADD(w->kept[e][k], before, w->added[e][k]);
            after = pick(e == UNUSED ? unused : is[e], moved, after);
        }
        if (k < PHASE_CELLS) self->sums[k] += after - before;
        *cell = after;
    }
    if (++self->slots % REVIEW_SLOTS == 0) review(self, w, cycle);
}
