/* Layer norm over the rows of a tile. */
#pragma once

#include "learner.h"
#include "matrix.h"

static void norm_forward(const Learner *learner, const Norm *norm, const float *input,
                         const float *gain, Index columns) {
    Index width = learner->shape.width;
    float share = 1.0f / (float)width;
    Vec epsilon = splat((float)learner->settings.norm_epsilon);
    float *units = norm->unit, *outputs = norm->output;
    for (Index c = 0; c < columns; c += LANES) {
        Vec sum = splat(0), squares = splat(0);
        for (Index d = 0; d < width; d++) sum += load(input + d * TILE + c);
        Vec mean = sum * share;
        for (Index d = 0; d < width; d++) {
            Vec centred = load(input + d * TILE + c) - mean;
            squares = mul_add(centred, centred, squares);
        }
        Vec scale = 1.0f / square_root(scale_add(share, squares, epsilon));
        store(norm->scale + c, scale);
        for (Index d = 0; d < width; d++) {
            Vec unit = (load(input + d * TILE + c) - mean) * scale;
            store(units + d * TILE + c, unit);
            store(outputs + d * TILE + c, unit * gain[d]);
        }
    }
}

/* Adds to `d_gain`, and sets or adds to `d_input`. */
static void norm_backward(Index width, const Norm *norm, const float *gain, const float *d_output,
                          float *d_gain, Mode mode, float *d_input) {
    const float *units = norm->unit;
    float share = 1.0f / (float)width;
    for (Index d = 0; d < width; d++) d_gain[d] += dot(d_output + d * TILE, units + d * TILE, TILE);
    for (Index c = 0; c < TILE; c += LANES) {
        Vec sum = splat(0), along_unit = splat(0), scale = load(norm->scale + c);
        for (Index d = 0; d < width; d++) {
            Vec d_unit = load(d_output + d * TILE + c) * gain[d];
            sum += d_unit;
            along_unit = mul_add(d_unit, load(units + d * TILE + c), along_unit);
        }
        sum *= -share;
        along_unit *= -share;
        for (Index d = 0; d < width; d++) {
            Index at = d * TILE + c;
            Vec rest = mul_add(load(units + at), along_unit, sum);
            Vec before = mode == ADD ? load(d_input + at) : splat(0);
            store(d_input + at, mul_add(scale_add(gain[d], load(d_output + at), rest), scale, before));
        }
    }
}
