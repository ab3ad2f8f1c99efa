/* Runs a learner without Python: an action, some updates, and another action.
 *
 * Arguments: the instruction set, the number of updates, six sizes, the rows of replay and the
 * rows written. The settings and the arrays come on standard input. The Q-values, the summed loss
 * and the learned arrays go to standard output. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "learner.h"

static void *take(size_t item, Index count) {
    void *values = calloc((size_t)count, item);
    if (!values || fread(values, item, (size_t)count, stdin) != (size_t)count) exit(2);
    return values;
}

static const Engine *engine_named(const char *name) {
    const Engine *engines[MAX_ENGINES];
    for (int i = usable_engines(engines) - 1; i >= 0; i--)
        if (!strcmp(engines[i]->name, name)) return engines[i];
    exit(3);
}

int main(int count, char **words) {
    Index n[9];
    if (count != 11) return 2;
    for (int i = 0; i < 9; i++) n[i] = atol(words[i + 2]);
    const Engine *engine = engine_named(words[1]);
    Learner learner = {.shape = make_shape(n[1], n[2], n[3], n[4], n[5], n[6]), .replay_rows = n[7]};
    Index updates = n[0], weights = learner.shape.weights;

    learner.settings = *(Settings *)take(sizeof(Settings), 1);
    float **arrays[] = {&learner.posterior, &learner.target, &learner.first_moment,
                        &learner.second_moment};
    for (int i = 0; i < 4; i++) *arrays[i] = take(sizeof(float), 2 * weights);
    learner.std = take(sizeof(float), weights);
    learner.replay = take(sizeof(float), learner.replay_rows * learner.shape.row_size);
    learner.counters = take(sizeof(uint64_t), COUNTERS);

    Call call = {.learner = &learner, .written = n[8]};
    size_t bytes = lay_out_scratch(&call.scratch, &learner.shape, NULL);
    lay_out_scratch(&call.scratch, &learner.shape, aligned_alloc(SCRATCH_ALIGNMENT, bytes));

    float q[2][ACTIONS];
    double loss, total_loss = 0;
    engine->q_values(&call, q[0]);
    for (Index done = 0; done < updates; done++) {
        if (engine->update(&call, done == 0, done == updates - 1, &loss) != DONE) return 4;
        total_loss += loss;
    }
    engine->q_values(&call, q[1]);

    fwrite(q, sizeof q, 1, stdout);
    fwrite(&total_loss, sizeof total_loss, 1, stdout);
    for (int i = 0; i < 4; i++) fwrite(*arrays[i], sizeof(float), 2 * (size_t)weights, stdout);
    return 0;
}
