/* Matrix products, transposes and sums. Each adds its terms in an order that ignores LANES. */
#pragma once

#include <string.h>

#include "vector.h"

/* The left side of a product. It is read a value at a time, so it may lie either way round. */
typedef struct {
    const float *values;
    Index row_step, inner_step;
} Left;

INLINE Left as_stored(const float *values, Index stride) { return (Left){values, stride, 1}; }
INLINE Left flipped(const float *values, Index stride) { return (Left){values, 1, stride}; }

typedef enum { SET, ADD } Mode;

typedef struct {
    float *out;
    Left left;
    const float *right;
    Index stride, inner;
    Mode mode;
} Product;

/* A block of the result, small enough to stay in registers. */
INLINE void multiply_block(Product p, Index row, Index column, int rows, int vectors) {
    float *out = p.out + row * p.stride + column;
    const float *left = p.left.values + row * p.left.row_step, *right = p.right + column;
    Vec sums[BLOCK_ROWS][4];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sums[r][v] = p.mode == ADD ? load(out + r * p.stride + v * LANES) : splat(0);
    if (p.inner < 1) __builtin_unreachable();
    _Pragma("GCC unroll 4") for (Index k = p.inner; k; k--) {
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sums[r][v] = scale_add(left[r * p.left.row_step], load(right + v * LANES),
                                       sums[r][v]);
        left += p.left.inner_step;
        right += p.stride;
    }
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) store(out + r * p.stride + v * LANES, sums[r][v]);
}

INLINE void multiply_rows(Product p, Index row, int rows, Index columns) {
    Index column = 0;
    for (; column + 2 * LANES <= columns; column += 2 * LANES)
        multiply_block(p, row, column, rows, 2);
    if (column < columns) multiply_block(p, row, column, rows, 1);
}

/* out[rows][columns] = (or +=) left[rows][inner] * right[inner][columns].
 * `out` and `right` share a row stride, and `columns` is a multiple of LANES. */
static void multiply(Mode mode, float *out, Left left, const float *right, Index stride,
                     Index rows, Index inner, Index columns) {
    Product p = {out, left, right, stride, inner, mode};
    Index row = 0;
#ifdef WIDE_BLOCK_ROWS
    /* A block four vectors wide needs fewer loads for each product. */
    for (; columns == 4 * LANES && row + WIDE_BLOCK_ROWS <= rows; row += WIDE_BLOCK_ROWS)
        multiply_block(p, row, 0, WIDE_BLOCK_ROWS, 4);
#endif
    /* Two rows are too few to keep the multipliers busy, so 6 + 2 is done as 4 + 4. */
    for (; row + BLOCK_ROWS <= rows && row + BLOCK_ROWS + 2 != rows; row += BLOCK_ROWS)
        multiply_rows(p, row, BLOCK_ROWS, columns);
    for (; row + 4 <= rows; row += 4) multiply_rows(p, row, 4, columns);
    for (; row + 2 <= rows; row += 2) multiply_rows(p, row, 2, columns);
    if (row < rows) multiply_rows(p, row, 1, columns);
}

/* out[columns][stride] = in[rows][columns] transposed, with `stride` = rows padded by zeros to a
 * multiple of GROUP. Reads whole vectors, so up to GROUP - 1 values past the end of a row. */
static void transpose(float *out, const float *in, Index in_stride, Index rows, Index columns) {
    Index stride = round_up(rows, GROUP);
    for (Index row = 0; row < stride; row += LANES) {
        for (Index column = 0; column < columns; column += LANES) {
            Vec block[LANES], mixed[LANES];
            UNROLL for (int i = 0; i < LANES; i++)
                block[i] = row + i < rows ? load(in + (row + i) * in_stride + column) : splat(0);
            UNROLL for (int span = 1; span < LANES; span *= 2) {
                UNROLL for (int i = 0; i < LANES / 2; i++) {
                    mixed[2 * i] = INTERLEAVE(block[i], block[i + LANES / 2], LOW_HALVES);
                    mixed[2 * i + 1] = INTERLEAVE(block[i], block[i + LANES / 2], HIGH_HALVES);
                }
                UNROLL for (int i = 0; i < LANES; i++) block[i] = mixed[i];
            }
            UNROLL for (int i = 0; i < LANES; i++)
                if (column + i < columns) store(out + (column + i) * stride + row, block[i]);
        }
    }
}

/* out[rows][padded] = (or +=) left[rows][TILE] * right[columns][TILE] transposed: the gradient
 * of a matrix, summed over a tile's samples. */
INLINE void outer_products(Mode mode, float *out, const float *left, Index rows, const float *right,
                           Index columns, float *transposed) {
    Index padded = round_up(columns, GROUP);
    transpose(transposed, right, TILE, columns, TILE);
    multiply(mode, out, as_stored(left, TILE), transposed, padded, rows, TILE, padded);
}

/* The sum of TILE values, by repeated halving. Overwrites them. */
INLINE float sum_vectors(Vec parts[TILE_VECTORS]) {
    UNROLL for (int half = TILE_VECTORS / 2; half; half /= 2)
        UNROLL for (int v = 0; v < half; v++) parts[v] += parts[v + half];
    typedef float Quad __attribute__((vector_size(16)));
    union {
        Vec whole;
        Quad quads[LANES / 4];
    } sum = {parts[0]};
    UNROLL for (int half = LANES / 8; half; half /= 2)
        UNROLL for (int i = 0; i < half; i++) sum.quads[i] += sum.quads[i + half];
    Quad last = sum.quads[0];
    return (last[0] + last[2]) + (last[1] + last[3]);
}

INLINE float sum_row(const float row[TILE]) {
    Vec parts[TILE_VECTORS];
    EACH_VECTOR(v) parts[v] = load(row + v * LANES);
    return sum_vectors(parts);
}

/* `count` is a multiple of GROUP. */
INLINE float dot(const float *a, const float *b, Index count) {
    Vec parts[TILE_VECTORS] = {0};
    for (Index i = 0; i < count; i += TILE)
        EACH_VECTOR(v)
            if (v < GROUP_VECTORS || i + GROUP < count)
                parts[v] = mul_add(load(a + i + v * LANES), load(b + i + v * LANES), parts[v]);
    return sum_vectors(parts);
}

INLINE void clear(float *values, Index count) { memset(values, 0, (size_t)count * sizeof(float)); }
