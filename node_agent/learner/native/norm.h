/* Layer norm over the rows of a tile. */
#pragma once

#include "learner.h"
#include "matrix.h"

static void norm_forward(const Learner *learner, const Norm *norm, const float *input,
                         const float *gain) {
    Index width = learner->shape.width;
    float share = 1.0f / (float)width, *units = norm->unit, *outputs = norm->output;
    Vec epsilon = splat((float)learner->settings.norm_epsilon);
    Vec mean[TILE_VECTORS] = {0}, squares[TILE_VECTORS] = {0}, scale[TILE_VECTORS];
    for (Index d = 0; d < width; d++) EACH_VECTOR(v) mean[v] += load(input + d * TILE + v * LANES);
    EACH_VECTOR(v) mean[v] *= share;
    for (Index d = 0; d < width; d++)
        EACH_VECTOR(v) {
            Vec centred = load(input + d * TILE + v * LANES) - mean[v];
            squares[v] = mul_add(centred, centred, squares[v]);
        }
    EACH_VECTOR(v) {
        scale[v] = 1.0f / square_root(scale_add(share, squares[v], epsilon));
        store(norm->scale + v * LANES, scale[v]);
    }
    for (Index d = 0; d < width; d++)
        EACH_VECTOR(v) {
            Index at = d * TILE + v * LANES;
            Vec unit = (load(input + at) - mean[v]) * scale[v];
            store(units + at, unit);
            store(outputs + at, unit * gain[d]);
        }
}

/* Adds to `d_gain`, and sets or adds to `d_input`. */
static void norm_backward(Index width, const Norm *norm, const float *gain, const float *d_output,
                          float *d_gain, Mode mode, float *d_input) {
    const float *units = norm->unit;
    float share = 1.0f / (float)width;
    for (Index d = 0; d < width; d++) d_gain[d] += dot(d_output + d * TILE, units + d * TILE, TILE);
    Vec sum[TILE_VECTORS] = {0}, along_unit[TILE_VECTORS] = {0};
    for (Index d = 0; d < width; d++)
        EACH_VECTOR(v) {
            Vec d_unit = load(d_output + d * TILE + v * LANES) * gain[d];
            sum[v] += d_unit;
            along_unit[v] = mul_add(d_unit, load(units + d * TILE + v * LANES), along_unit[v]);
        }
    EACH_VECTOR(v) {
        sum[v] *= -share;
        along_unit[v] *= -share;
    }
    const float *scale = norm->scale;
    for (Index d = 0; d < width; d++)
        EACH_VECTOR(v) {
            Index at = d * TILE + v * LANES;
            Vec rest = mul_add(load(units + at), along_unit[v], sum[v]);
            Vec before = mode == ADD ? load(d_input + at) : splat(0);
            Vec unscaled = scale_add(gain[d], load(d_output + at), rest);
            store(d_input + at, mul_add(unscaled, load(scale + v * LANES), before));
        }
}
