/* The network's sizes, and where each tensor lies among the weights. Mirrors layout.py. */
#pragma once

#include <stddef.h>

typedef ptrdiff_t Index;

enum {
    ACTIONS = 2,
    /* The widest vector. Padding, sums and random streams follow it on every instruction set,
     * so that results do not depend on the set. */
    GROUP = 16,
    /* Samples worked on at once. An array of activations is [rows][TILE], a sample a column. */
    TILE = 32,
};

/* What follows the inputs in a row of replay, as in replay.py. */
enum { ACTION, REWARD, USABLE, AFTER_INPUTS };

/* The weights form one matrix of `width` columns. These are each tensor's first row. */
typedef struct {
    Index embedding, positions, class_token, attention_norm, query, key, value, output;
    Index feedforward_norm, expand, contract, final_norm, head, end;
} Rows;

typedef struct {
    Index inputs, history, width, heads, feedforward, batch;
    Index head_width, tokens, weights, row_size;
    /* Of a token: its inputs, then its position one-hot. So the feature at index `inputs` marks
     * token 0, the class token, whose inputs are all zero. */
    Index features;
    Index padded_width, padded_features;
    Rows row;
} Shape;

static inline Index round_up(Index count, Index step) { return (count + step - 1) / step * step; }

static inline Index smaller(Index a, Index b) { return a < b ? a : b; }

static inline Shape make_shape(Index inputs, Index history, Index width, Index heads,
                               Index feedforward, Index batch) {
    Shape s = {.inputs = inputs, .history = history, .width = width, .heads = heads,
               .feedforward = feedforward, .batch = batch};
    s.row_size = inputs + AFTER_INPUTS;
    s.head_width = width / heads;
    s.tokens = history + 1;
    s.features = inputs + s.tokens;
    s.padded_width = round_up(width, GROUP);
    s.padded_features = round_up(s.features, GROUP);

    Rows *row = &s.row;
    row->embedding = 0;
    row->positions = row->embedding + inputs;
    row->class_token = row->positions + s.tokens;
    row->attention_norm = row->class_token + 1;
    row->query = row->attention_norm + 1;
    row->key = row->query + width;
    row->value = row->key + width;
    row->output = row->value + width;
    row->feedforward_norm = row->output + width;
    row->expand = row->feedforward_norm + 1;
    row->contract = row->expand + feedforward;
    row->final_norm = row->contract + feedforward;
    row->head = row->final_norm + 1;
    row->end = row->head + ACTIONS;
    s.weights = row->end * width;
    return s;
}
