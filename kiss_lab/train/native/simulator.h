/* What the simulator is given. kiss_lab/train/network.py fills in these structures, and
 * node_agent/methods/robust/weights.py has the same sizes. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { CANDIDATES = 16, MAX_DELAY = 62 };

enum { IDLE, SUCCESS, COLLISION, ACK, NO_ACK, RESULTS, UNUSED = RESULTS, EVENTS };
enum {
    PHASE_CELLS = 4,
    CELLS = PHASE_CELLS + 2,
    AVERAGES = 2 * RESULTS + 3,
    INPUTS = AVERAGES + PHASE_CELLS + 3,
    HIDDEN = 16,
    TERMS = CELLS + 1,
    REVIEW_SLOTS = 16,
    WEIGHTS = 2 * EVENTS * CELLS + AVERAGES + 1 + (HIDDEN + 2) * INPUTS + 2 * TERMS * (HIDDEN + 1),
};

enum { ROBUST, P_ALOHA, EB_ALOHA, PACED_ALOHA, TDMA, POLICIES };
enum { FULL, FRAMES, NONE };

typedef struct {
    int32_t policy, sensing, join, leave;
    int32_t place; /* its column of `power` */
    int32_t cycle; /* or the frame of TDMA */
    int32_t turns; /* where the frame of TDMA starts in `turns` */
    int32_t queue, max_retries, drop_at_retry_limit, keeps_newest;
    int32_t deadline;       /* 0 if there is none; only for a queue of 1 */
    int32_t period, jitter; /* 0 unless the traffic is periodic */
    float rate; /* negative if the node is saturated */
    float sigma, correlation;
    float rule[7]; /* a baseline's settings, in the order in which neighbours.h reads them */
} Station;

typedef struct {
    float frame_loss, ack_loss, false_alarm, missed_detection, duty, burst_slots;
    float capture, noise, sensitivity, fading;
    float missed; /* the share of slots that each node misses */
    float feedback_delay; /* whole slots; only for a network of ROBUST nodes */
} Channel;

enum { DELIVERED, QUEUED, OFFERED, COUNTS };

typedef struct {
    const float *weights; /* [WEIGHTS][CANDIDATES] */
    const Channel *channel;
    const Station *stations;
    const float *power; /* [nodes][places]; the last place is the access point's */
    const uint8_t *turns;
    const int32_t *ends; /* of the windows, rising */
    float *counts;       /* [windows][COUNTS][nodes][CANDIDATES] */
    int nodes, places, windows, longest_cycle;
    uint64_t seed;
} Job;

/* Each returns false if memory ran out. */
bool play_avx512(const Job *job), play_avx2(const Job *job), play_portable(const Job *job);

/* Shuffled quantiles. A slot reads a run of them from a random start, which is far cheaper than
 * a logarithm for each node. */
enum { QUANTILES = 1 << 16, MAX_NODES = 4096 };
extern float logistic[QUANTILES + MAX_NODES], exponential[QUANTILES + MAX_NODES];

static inline uint32_t random_bits(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u; /* Knuth's MMIX */
    return *state >> 32;
}

/* Strictly between 0 and 1. */
static inline float uniform(uint64_t *state) { return ((random_bits(state) >> 9) + .5f) * 0x1p-23f; }

static inline bool happens(float chance, uint64_t *state) {
    return chance > 0 && uniform(state) < chance;
}
