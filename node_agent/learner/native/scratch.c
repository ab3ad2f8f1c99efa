/* Cuts one block of memory into the arrays of scratch.h. */
#include "scratch.h"

#include <string.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

typedef struct {
    char *block;
    size_t used;
} Cutter;

static inline void *cut(Cutter *cutter, Index floats) {
    size_t bytes = (size_t)round_up(floats, GROUP) * sizeof(float);
    char *start = cutter->block ? cutter->block + cutter->used : NULL;
    cutter->used += bytes;
#ifdef __SANITIZE_ADDRESS__
    /* Fence each array, and fill it with NaN to expose any use of an earlier call's values. */
    enum { FENCE = 4 * SCRATCH_ALIGNMENT };
    cutter->used += FENCE;
    if (start) {
        ASAN_UNPOISON_MEMORY_REGION(start, bytes);
        memset(start, 0xff, bytes);
        ASAN_POISON_MEMORY_REGION(start + bytes, FENCE);
    }
#endif
    return start;
}

static inline Index larger(Index a, Index b) { return a > b ? a : b; }

static inline void cut_fold(Cutter *c, const Shape *s, Fold *fold) {
    fold->weights = cut(c, s->weights + GROUP); /* rows are read in whole vectors */
    fold->centred = cut(c, s->width * s->padded_features);
    fold->gained = cut(c, s->width * s->padded_features);
    fold->gram = cut(c, s->features * s->padded_features);
    fold->projected = cut(c, 3 * s->width * s->padded_features);
    fold->scores = cut(c, s->heads * s->padded_features);
    fold->class_row = cut(c, s->width);
}

static inline void cut_norm(Cutter *c, const Shape *s, Norm *norm) {
    norm->unit = cut(c, s->width * TILE);
    norm->output = cut(c, s->width * TILE);
    norm->scale = cut(c, TILE);
}

static inline void cut_forward(Cutter *c, const Shape *s, Activations *a) {
    a->token_scale = cut(c, s->tokens * TILE);
    a->raw_scores = cut(c, s->heads * s->tokens * TILE);
    a->shares = cut(c, s->heads * s->tokens * TILE);
    a->pooled = cut(c, s->heads * s->features * TILE);
    a->attended = cut(c, s->width * TILE);
    a->stream = cut(c, s->width * TILE);
    a->hidden = cut(c, s->feedforward * TILE);
    a->slope = cut(c, s->feedforward * TILE);
    a->change = cut(c, s->width * TILE);
    a->kept = cut(c, s->width * TILE);
    cut_norm(c, s, &a->feedforward_norm);
    cut_norm(c, s, &a->final_norm);
    a->q = cut(c, ACTIONS * TILE);
}

static inline void cut_backward(Cutter *c, const Shape *s, ActivationGradients *d) {
    d->q = cut(c, ACTIONS * TILE);
    d->stream = cut(c, s->width * TILE);
    d->change = cut(c, s->width * TILE);
    d->hidden = cut(c, s->feedforward * TILE);
    d->normed = cut(c, s->width * TILE);
    d->attended = cut(c, s->width * TILE);
    d->pooled = cut(c, s->features * TILE);
    d->token_scale = cut(c, s->tokens * TILE);
}

static inline void cut_single(Cutter *c, const Shape *s, Single *a) {
    a->inside = cut(c, s->padded_width);
    a->stream = cut(c, s->padded_width);
    a->normed = cut(c, s->padded_width);
    a->hidden = cut(c, s->feedforward);
    a->factors = cut(c, round_up(s->feedforward + s->padded_width, TILE));
}

size_t lay_out_scratch(Scratch *scratch, const Shape *s, char *block) {
    Cutter cutter = {block, 0}, *c = &cutter;
    cut_fold(c, s, &scratch->learned);
    cut_fold(c, s, &scratch->target);
    cut_forward(c, s, &scratch->forward);
    cut_backward(c, s, &scratch->backward);
    cut_single(c, s, &scratch->single);
    scratch->picked = cut(c, TILE * s->tokens * s->row_size + GROUP);
    scratch->windows = cut(c, s->tokens * s->row_size * TILE);
    scratch->gradient = cut(c, s->row.end * s->padded_width + s->weights);
    if (block) {
        scratch->perturbation = scratch->gradient + s->row.end * s->padded_width;
        scratch->d_posterior = scratch->perturbation - s->weights;
    }
    scratch->d_fold.projected = cut(c, 3 * s->width * s->padded_features);
    scratch->d_fold.scores = cut(c, s->heads * s->padded_features);
    scratch->d_fold.moments = cut(c, s->features * s->padded_features);
    scratch->d_fold.gained = cut(c, s->width * s->padded_features);
    scratch->d_fold.query = cut(c, s->width);
    scratch->d_fold.feature = cut(c, s->width);
    scratch->terms = cut(c, (s->inputs * s->features + s->tokens) * TILE);
    scratch->transposed = cut(c, larger(TILE * s->padded_features,
                                        larger(TILE, s->features) * s->padded_width));
    scratch->ages = cut(c, 2 * s->batch);
    return cutter.used;
}
