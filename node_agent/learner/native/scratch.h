/* Working memory. Nothing in it outlives a call, so all the learners of a process share one block.
 *
 * D = width, F = feedforward, H = heads, T = tokens, K = features; a prime marks padding. */
#pragma once

#include <stdint.h>

#include "shape.h"

/* One draw of the weights, and all that follows from it without an input. */
typedef struct {
    float *weights;   /* [rows][D] */
    float *centred;   /* [D][K']   what each feature adds to a token, less its mean */
    float *gained;    /* [D][K']   the same, times the attention norm's gain */
    float *gram;      /* [K][K']   products of the columns of `centred`; the diagonal is halved */
    float *projected; /* [3D][K']  each feature's query, key and value */
    float *scores;    /* [H][K']   each feature's key, times the class token's query */
    float *class_row; /* [D]       the class token as it enters the block */
} Fold;

/* The gradient with respect to a Fold, summed over the batch. */
typedef struct {
    float *projected, *scores;
    float *moments; /* [K][K'] sum of (gradient of a token's variance) x feature x feature */
    float *gained;
    float *query, *feature; /* [D] the class token's query, and its column of `gained` */
} FoldGradient;

typedef struct {
    float *unit;   /* [D][TILE] zero mean, unit variance */
    float *output; /* [D][TILE] times the gain */
    float *scale;  /* [TILE]    1 / standard deviation */
} Norm;

/* One tile's forward pass. Each array is [rows][TILE]. */
typedef struct {
    float *token_scale;    /* [T]    1 / standard deviation of each token */
    float *raw_scores;     /* [H][T] before `token_scale` */
    float *shares;         /* [H][T] attention weights */
    float *pooled;         /* [H][K] */
    float *attended;       /* [D] */
    float *stream;         /* [D]    the class token on its way through the block */
    float *hidden, *slope; /* [F]    GELU and its derivative, each after dropout */
    float *change, *kept;  /* [D]    the feed-forward's output, and its dropout factors */
    Norm feedforward_norm, final_norm;
    float *q;              /* [ACTIONS] */
} Activations;

/* One tile's backward pass: gradients with respect to Activations of the same names. */
typedef struct {
    float *q, *stream, *change, *hidden, *normed, *attended, *pooled, *token_scale;
} ActivationGradients;

/* The pass through the block for one sample. */
typedef struct {
    float *inside;          /* [D'] 1, and 0 in the padding */
    float *stream, *normed; /* [D'] */
    float *hidden;          /* [F] */
    float *factors;         /* [F + D'] dropout */
} Single;

typedef struct {
    Fold learned, target;
    Activations forward;
    Single single;
    float *picked;       /* [TILE][T][row_size] transitions, as they lie in replay */
    float *windows;      /* [T][row_size][TILE] s is the first T - 1 rows of one, s' the last */
    float *gradient;     /* [rows][D'] of the TD loss in the weights */
    float *perturbation; /* [weights] std * noise, of the learned network's draw */
    /* [2][weights], like the posterior. It takes the place of the two arrays above. */
    float *d_posterior;
    FoldGradient d_fold;
    ActivationGradients backward;
    float *terms;      /* [inputs * K + T][TILE] each sample's term of a sum over the batch */
    float *transposed; /* the transpose of a tile or of a folded matrix */
    int64_t *ages;     /* [batch] */
} Scratch;

enum { SCRATCH_ALIGNMENT = GROUP * sizeof(float) };

/* Lays `scratch` out in `block` and returns the bytes used. A null block only measures. */
size_t lay_out_scratch(Scratch *scratch, const Shape *shape, char *block);
