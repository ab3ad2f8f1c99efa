/* The fused engine's interface: what module.c hands to the code of one instruction set.
 *
 * docs/learner.md explains the algebra and maps its stages to the files here. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "scratch.h"
#include "shape.h"

/* As in settings.py, but for `kl_scale`, which is kl_weight / replay_size. */
typedef struct {
    double dropout, norm_epsilon, gamma, tau, kl_scale, prior_std;
    double learning_rate, final_learning_rate, decay_updates;
    double adam_beta1, adam_beta2, adam_epsilon, clip_norm;
} Settings;

enum { SEED, DRAWS, UPDATES, STD_UPDATES, COUNTERS }; /* as in state.py */
enum { ROWS_WRITTEN, ROWS_USABLE, ROW_COUNTS };       /* as in replay.py */

/* Python owns every array, and none needs more than a float's alignment. */
typedef struct {
    Shape shape;
    Settings settings;
    float *posterior, *target, *first_moment, *second_moment; /* [2][weights] */
    float *std;                                               /* [weights] */
    float *replay;                                            /* [replay_rows][row_size] */
    Index replay_rows;
    uint64_t *counters;
    int64_t *row_counts;
} Learner;

/* Without a discount the TD target is the reward, and nothing needs s' or the target network. */
static inline bool looks_ahead(const Learner *learner) { return learner->settings.gamma != 0; }

/* What every stage is given. */
typedef struct {
    const Learner *learner;
    Scratch scratch;
    int64_t written; /* rows appended to replay so far */
} Call;

typedef enum { DONE, NOT_FINITE, NOTHING_TO_SAMPLE } Status;

/* The random numbers of one update, as `Draws` in engine.py, and an action's dropout factors. */
typedef struct {
    float *noise, *dropout, *action_dropout;
    int64_t *ages;
} Draws;

typedef struct {
    const char *name;
    void (*q_values)(const Call *, float q[ACTIONS]);
    Status (*update)(const Call *, bool is_first, bool is_last, double *td_loss);
    Status (*peek_draws)(const Call *, Draws);
} Engine;

extern const Engine engine_avx512, engine_avx2, engine_neon, engine_portable;

enum { MAX_ENGINES = 3 };

/* Lists the engines that this CPU can run, the fastest first, and returns how many. */
int usable_engines(const Engine *engines[MAX_ENGINES]);
