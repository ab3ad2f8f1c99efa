/* A node from `kiss explain`, under the schedule formulation, with 132 bytes of tables.
 * It is freestanding C99, and needs no heap, no C library and no libm.
 *
 *     static struct kiss_station station;
 *     enum kiss_result result = KISS_MISSED;
 *     kiss_start(&station, a_number_that_no_other_node_has);
 *     for (;;) {
 *         bool transmit = kiss_step(&station, result, queue_length());
 *         if (station.frame_done)
 *             queue_pop();
 *         result = transmit ? radio_send() : radio_sense();
 *     }
 *
 * kiss_step is made of kiss_update and kiss_should_transmit. To bring your own random numbers,
 * call those two in each slot yourself, on a struct kiss_node that kiss_init has set up.
 */
#ifndef KISS_TABLE_H
#define KISS_TABLE_H

#include <stdbool.h>
#include <stdint.h>

/* What the radio reports: the first three after sensing, the next two after transmitting, and the
 * last after a slot in which it did neither. */
enum kiss_result { KISS_IDLE, KISS_SUCCESS, KISS_COLLISION, KISS_ACK, KISS_NO_ACK, KISS_MISSED };

/* The settings and the constants of the formulation. All nodes need the same cycle. */
#define KISS_CYCLE 240
#define KISS_FIRST_LOG_INTERVAL 2.9957323f
#define KISS_GAIN 0.03f
#define KISS_SPARE 0.015f
#define KISS_LONGEST_PERIOD 32
#define KISS_BLOCKED 80
#define KISS_SUSPICION_PER_COLLISION 5
#define KISS_SUSPICION_OFF_PER_SUCCESS 1
#define KISS_SUSPICION_PER_SUCCESS_OUT_OF_STEP 2
#define KISS_MOST_MISTAKES 0.025f
#define KISS_MISTAKE_STEP 0.01f
#define KISS_FIRST_HOLD 10
#define KISS_FULL_HOLD 20
#define KISS_HOLD_GAINED 6
#define KISS_HOLD_LOST_BY_FAILURE 4
#define KISS_HOLD_LOST_BY_SILENCE 3
#define KISS_HOLD_LOST_TO_A_RIVAL 7
#define KISS_HOLD_LOST_WHEN_BLOCKED 1
#define KISS_FAILURES_TO_FORGET 8
#define KISS_SUCCESS_STEP 0.6f
#define KISS_IDLE_STEP 0.5f
#define KISS_COLLISION_STEP 0.25f
#define KISS_USED_DISCOUNT 1.9f
#define KISS_CLAIM_LOSS_STEP 0.014f
#define KISS_LOSS_STEP 0.2f
#define KISS_HIT_STEP 0.005f
#define KISS_ONE_OFF_STEP 0.001f
#define KISS_FLEETING_STEP 0.06f
#define KISS_QUIET_STEP 0.02f
#define KISS_LAPSE_STEP 0.01f
#define KISS_LASTING_STEP 0.0005f
#define KISS_CLAIM_LOSS_FADE 5e-05f
#define KISS_ONE_OFF_KEPT_WHEN_BLOCKED 0.98f
#define KISS_DOUBTED_CLAIM_LOSS_LOW 0.5f
#define KISS_DOUBTED_CLAIM_LOSS_HIGH 0.567f
#define KISS_DOUBT_PER_LOSS 2.1f
#define KISS_MOST_DOUBT 0.85f
#define KISS_DOUBTED_VACANCY_LOW 0.025f
#define KISS_DOUBTED_VACANCY_HIGH 0.35f
#define KISS_DOUBTED_LASTING_LOW 0.55f
#define KISS_DOUBTED_LASTING_HIGH 0.8f
#define KISS_ONE_OFF_USED_LOW 0.58f
#define KISS_ONE_OFF_USED_HIGH 0.68f
#define KISS_RANDOM_ACCESS_SCALE 1500.0f
#define KISS_RANDOM_ACCESS_FROM 0.075f
#define KISS_FLEETING_OFFSET 0.1f
#define KISS_LONE_HITS_LOW 0.006f
#define KISS_LONE_HITS_HIGH 0.16f
#define KISS_LONE_HITS_EDGE 0.03f
#define KISS_CROWDED_BELOW 0.38f
#define KISS_OUT_OF_STEP_FROM 0.22f
#define KISS_MAX_LOG_INTERVAL 8.0f
#define KISS_PIVOT 3.0f
#define KISS_SPARE_SLOPE 0.9f
#define KISS_SPARE_FLOOR 0.2f
#define KISS_COLLISION_WEIGHT 0.6f
#define KISS_COLLISION_SLOPE 0.4f
#define KISS_COLLISION_FLOOR 0.37f
#define KISS_SLIP_OVERSHOOT 0.3f
#define KISS_SPARE_FOR_A_LONE_NEIGHBOUR 0.037f
#define KISS_OPEN_SHARE 0.275f
#define KISS_OPEN_SLOPE 0.215f
#define KISS_OPEN_PER_COLLISION 0.05f
#define KISS_OPEN_PER_DOUBT 1.9f
#define KISS_OPEN_SLOPE_BELOW 0.065f
#define KISS_OPEN_SLOPE_PER_DOUBT 0.37f
#define KISS_FIRST_SLOTS 40
#define KISS_FIRST_CHANCE 0.5f
#define KISS_MAX_CREDIT 2.8f
#define KISS_CREDIT_STEP 0.1f
#define KISS_FASTEST_CREDIT_STEP 0.4f
#define KISS_CREDIT_STEP_AT_ONE_PHASE 0.08f
#define KISS_KEPT_SURPLUS 0.7f
#define KISS_KEPT_FRACTION 0.1f
#define KISS_YIELD_RATE 0.25f
#define KISS_IGNORED_SHORTFALL 0.5f
#define KISS_CLAIM_RATE 2.2f
#define KISS_VACANCY_PRIOR 17.0f
#define KISS_VACANCY_STEP 0.008333334f
#define KISS_RETRY_CHANCE 0.5f
#define KISS_BACKOFF 3.4f
#define KISS_MOST_BACKOFFS 7
#define KISS_CALM 14.0f
#define KISS_PATIENCE 3000
#define KISS_LASTING_CALM 1.0f
#define KISS_LIGHT_LOAD 0.65f
#define KISS_SPREAD 0.8f
#define KISS_OVERDUE 2.0f
#define KISS_OVERDUE_SHORTFALL 0.8f
#define KISS_SEVERAL 4.0f

struct kiss_node {
    uint32_t last; /* 0 idle, 1 success, 2 collision, 3 sent */
    uint32_t retries;
    uint32_t waited; /* slots since the node's last success */
    uint16_t backlogged; /* slots since its queue was last empty */
    uint16_t age;    /* slots since the start, for as long as that matters */
    uint16_t phase;  /* of the coming slot */
    uint16_t owned;  /* phases with a hold */
    uint8_t failures;
    bool collided;
    bool turn, seems_blocked, blocked; /* these, `chance` and `busy` describe the coming slot */
    float chance, busy;
    float log_interval, rate; /* the node aims for `rate` frames a slot */
    float credit;             /* in phases */
    /* Moving averages: of the phases that are nobody's, and of what ails the channel. */
    float vacant, loss, claim_loss, hit, lasting, lapse, quiet, one_off, fleeting;
    float mistakes; /* the share of the slots that seemed blocked, and were free */
    uint8_t place[16]; /* of the coming slot in each period */
    uint8_t suspicion[392]; /* for each slot of each period */
    uint8_t hold[KISS_CYCLE];  /* a phase is the node's own while this is above 0 */
    uint16_t used[KISS_CYCLE]; /* how surely somebody uses the phase, out of 65535 */
};

static const float kiss_busy_from[11] = {-1.0f, -0.82f, -0.64f, -0.45f, -0.27f, -0.09f, 0.09f, 0.27f, 0.45f, 0.64f, 0.82f};

/* Transmit probabilities, out of 65535: [turn + 2 * blocked][busy bin]. */
static const uint16_t kiss_transmit[4][11] = {
    {0, 8, 377, 0, 0, 0, 0, 0, 0, 0, 0}, /* no_turn */
    {62842, 62200, 61498, 63676, 61165, 62908, 62357, 63148, 58592, 61811, 45874}, /* turn */
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}, /* no_turn_blocked */
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}, /* turn_blocked */
};

static inline uint16_t kiss_look_up(const struct kiss_node *node)
{
    const bool turn = node->turn, blocked = node->blocked;
    unsigned column = 10;
    while (column && node->busy < kiss_busy_from[column])
        column--;
    return kiss_transmit[turn + 2 * blocked][column];
}

static inline float kiss_min(float a, float b)
{
    return a < b ? a : b;
}

static inline float kiss_max(float a, float b)
{
    return a > b ? a : b;
}

static inline float kiss_clip(float value, float low, float high)
{
    return value < low ? low : kiss_min(value, high);
}

/* e to the x, for x from -80 to 80. It works in integers, which a core with no FPU is quicker at. */
static inline float kiss_exp(float x)
{
    /* Taylor's series of 2 to the f, less 1, times 2 to the 32. The highest power comes first. */
    static const uint32_t series[8] = {
        5676u, 65510u, 661577u, 5726720u, 41309550u, 238388332u, 1031764991u, 2977044472u
    };
    /* x / ln 2 in the layout of an IEEE 754 float: its whole part is the exponent, and f the rest. */
    union { uint32_t bits; float value; } power;
    power.bits = (uint32_t)((int32_t)(x * (1.44269504f * 0x800000)) + INT32_C(127) * 0x800000);
    uint32_t fraction = power.bits << 9, sum = 0;
    for (unsigned i = 0; i < sizeof series / sizeof *series; i++)
        sum = (uint32_t)((uint64_t)(sum + series[i]) * fraction >> 32);
    power.bits = (power.bits & UINT32_C(0xFF800000)) | sum >> 9;
    return power.value;
}

static inline void kiss_average(float *mean, float step, bool value)
{
    *mean += step * ((value ? 1.0f : 0.0f) - *mean);
}

/* Periodic neighbours: a slot of a period is blocked if it keeps colliding and is never free. */

static inline uint8_t kiss_next_suspicion(enum kiss_result result, int suspicion, bool out_of_step)
{
    if (result == KISS_COLLISION || result == KISS_NO_ACK)
        suspicion += KISS_SUSPICION_PER_COLLISION;
    else if (result == KISS_IDLE || result == KISS_ACK)
        suspicion = 0;
    else if (result == KISS_SUCCESS && out_of_step)
        suspicion += KISS_SUSPICION_PER_SUCCESS_OUT_OF_STEP;
    else if (result == KISS_SUCCESS && suspicion < KISS_BLOCKED)
        suspicion -= KISS_SUSPICION_OFF_PER_SUCCESS;
    return (uint8_t)(suspicion < 0 ? 0 : suspicion < KISS_BLOCKED ? suspicion : KISS_BLOCKED);
}

static inline void kiss_update_periods(struct kiss_node *node, enum kiss_result result)
{
    uint8_t *ring = node->suspicion, *place = node->place;
    bool out_of_step = node->lapse > KISS_OUT_OF_STEP_FROM;
    if (node->seems_blocked && result != KISS_MISSED)
        kiss_average(&node->mistakes, KISS_MISTAKE_STEP, result == KISS_IDLE || result == KISS_ACK);
    node->seems_blocked = false;
    for (unsigned period = 17; period <= KISS_LONGEST_PERIOD; ring += period++, place++) {
        ring[*place] = kiss_next_suspicion(result, ring[*place], out_of_step);
        if (++*place == period)
            *place = 0;
        if (ring[*place] == KISS_BLOCKED)
            node->seems_blocked = true;
    }
    node->blocked = node->seems_blocked && node->mistakes < KISS_MOST_MISTAKES;
}

/* Phases: what the node remembers of each slot of the cycle. */

static inline float kiss_used(const struct kiss_node *node)
{
    return (float)node->used[node->phase] * (1.0f / UINT16_MAX);
}

/* How far a phase counts as nobody's, from 0 to 1. */
static inline float kiss_vacancy(float used)
{
    return kiss_max(1 - KISS_USED_DISCOUNT * used, 0);
}

static inline void kiss_set_hold(struct kiss_node *node, int hold)
{
    uint8_t *held = &node->hold[node->phase];
    node->owned = (uint16_t)(node->owned + (hold > 0) - (*held > 0));
    *held = (uint8_t)(hold < 0 ? 0 : hold < KISS_FULL_HOLD ? hold : KISS_FULL_HOLD);
}

static inline void kiss_forget_phases(struct kiss_node *node)
{
    for (unsigned phase = 0; phase < KISS_CYCLE; phase++)
        node->hold[phase] = 0;
    node->owned = node->failures = 0;
}

static inline void kiss_update_phase(struct kiss_node *node, enum kiss_result result, float used,
                                     bool yielded)
{
    if (result == KISS_ACK || result == KISS_SUCCESS)
        used += KISS_SUCCESS_STEP * (1 - used);
    else
        used *= result == KISS_IDLE ? 1 - KISS_IDLE_STEP : 1 - KISS_COLLISION_STEP;
    node->used[node->phase] = (uint16_t)(used * UINT16_MAX + 0.5f);

    int hold = node->hold[node->phase];
    if (!hold) {
        hold = result == KISS_ACK ? KISS_FIRST_HOLD : 0;
    } else if (result == KISS_ACK) {
        hold += KISS_HOLD_GAINED;
        node->failures = 0;
    } else if (result == KISS_NO_ACK) {
        hold -= KISS_HOLD_LOST_BY_FAILURE;
        if (!node->collided) /* or it may be a burst of noise */
            node->failures++;
    } else if (yielded) {
        hold = 0;
    } else {
        hold -= result == KISS_SUCCESS ? KISS_HOLD_LOST_TO_A_RIVAL : KISS_HOLD_LOST_BY_SILENCE;
    }
    kiss_set_hold(node, hold);
}

static inline void kiss_advance_phase(struct kiss_node *node)
{
    uint16_t used = node->used[node->phase];
    if (++node->phase == KISS_CYCLE)
        node->phase = 0;
    if (node->age < KISS_CYCLE - 1) /* a first visit */
        node->used[node->phase] = used;
}

/* The share: how many of the slots the node aims for. */

static inline void kiss_update_symptoms(struct kiss_node *node, enum kiss_result result, float used)
{
    bool idle = result == KISS_IDLE;
    bool after_first = used < KISS_ONE_OFF_USED_HIGH && used > KISS_ONE_OFF_USED_LOW;
    kiss_average(&node->one_off, KISS_ONE_OFF_STEP, idle && after_first);
    if (after_first && (idle || result == KISS_SUCCESS))
        kiss_average(&node->fleeting, KISS_FLEETING_STEP, idle);
    kiss_average(&node->lapse, KISS_LAPSE_STEP * used, idle);
    float has_hits = kiss_min(node->hit * (1 / KISS_LONE_HITS_LOW), 1);
    node->lasting += KISS_LASTING_STEP * (has_hits - node->lasting);
    node->claim_loss -= KISS_CLAIM_LOSS_FADE * node->claim_loss;
    bool sent = result == KISS_ACK || result == KISS_NO_ACK, own = node->hold[node->phase];
    bool collided = result == KISS_COLLISION || result == KISS_NO_ACK;
    if (sent)
        kiss_average(&node->loss, KISS_LOSS_STEP, collided);
    else if (!own)
        kiss_average(&node->quiet, KISS_QUIET_STEP * kiss_vacancy(used), idle);
    if (sent && !own)
        kiss_average(&node->claim_loss, KISS_CLAIM_LOSS_STEP, collided);
    else
        kiss_average(&node->hit, KISS_HIT_STEP * used, collided);
}

/* Above 0 if some neighbours seem to keep to no schedule. */
static inline float kiss_random_access(const struct kiss_node *node)
{
    float fleeting = node->fleeting + KISS_FLEETING_OFFSET;
    float evidence = node->hit * node->one_off * fleeting * fleeting;
    return KISS_RANDOM_ACCESS_SCALE * evidence - KISS_RANDOM_ACCESS_FROM;
}

/* How far, from 0 to 1, slots that sound idle seem to be those of hidden nodes. */
static inline float kiss_doubt(const struct kiss_node *node)
{
    const float low = KISS_DOUBTED_VACANCY_LOW, high = KISS_DOUBTED_VACANCY_HIGH;
    const float least = KISS_DOUBTED_CLAIM_LOSS_LOW, most = KISS_DOUBTED_CLAIM_LOSS_HIGH;
    const float brief = KISS_DOUBTED_LASTING_LOW, lasting = KISS_DOUBTED_LASTING_HIGH;
    if (node->vacant <= low || node->claim_loss <= least || node->lasting <= brief)
        return 0;
    return kiss_min((node->vacant - low) * (1 / (high - low)), 1)
           * kiss_min((node->claim_loss - least) * (1 / (most - least)), 1)
           * kiss_min((node->lasting - brief) * (1 / (lasting - brief)), 1)
           * kiss_min(KISS_DOUBT_PER_LOSS * node->loss, KISS_MOST_DOUBT);
}

/* How far, from 0 to 1, the hits could be those of one starved random-access node. */
static inline float kiss_lone_neighbour(const struct kiss_node *node)
{
    if (node->hit <= KISS_LONE_HITS_LOW)
        return 0;
    float inside = kiss_min(node->hit - KISS_LONE_HITS_LOW, KISS_LONE_HITS_HIGH - node->hit);
    return kiss_clip(inside * (1 / KISS_LONE_HITS_EDGE), 0, 1) * node->lasting;
}

static inline void kiss_set_interval(struct kiss_node *node, float log_interval)
{
    node->log_interval = kiss_clip(log_interval, 0, KISS_MAX_LOG_INTERVAL);
    node->rate = kiss_exp(-node->log_interval);
}

static inline void kiss_update_share(struct kiss_node *node, enum kiss_result result, float used)
{
    kiss_update_symptoms(node, result, used);
    float doubt = kiss_doubt(node), above = node->log_interval - KISS_PIVOT;

    /* The evidence for a longer interval: among scheduled nodes, and in an open channel. */
    float evidence = KISS_SPARE * kiss_max(1 - KISS_SPARE_SLOPE * above, KISS_SPARE_FLOOR);
    evidence += KISS_SPARE_FOR_A_LONE_NEIGHBOUR * kiss_lone_neighbour(node);
    float slope = KISS_OPEN_SLOPE;
    if (above < 0)
        slope = KISS_OPEN_SLOPE_BELOW + KISS_OPEN_SLOPE_PER_DOUBT * doubt;
    float opened = KISS_OPEN_SHARE - slope * above;
    if (result == KISS_IDLE) {
        evidence -= kiss_vacancy(used) * (1 - doubt);
        opened -= 1 - doubt * 0.5f;
    } else if (result == KISS_COLLISION || result == KISS_NO_ACK) {
        float weight = kiss_max(1 - KISS_COLLISION_SLOPE * above, KISS_COLLISION_FLOOR);
        evidence += KISS_COLLISION_WEIGHT * weight * (1 - used);
        opened += KISS_OPEN_PER_COLLISION;
    }
    float openness = kiss_random_access(node) + KISS_OPEN_PER_DOUBT * doubt;
    if (openness > 0)
        evidence += kiss_min(openness, 1) * (opened - evidence);
    kiss_set_interval(node, node->log_interval + KISS_GAIN * evidence);
}

/* Turns: a lottery that steers the number of the node's own phases to its share. */

static inline void kiss_earn_credit(struct kiss_node *node, bool had_frame, enum kiss_result result)
{
    float share = KISS_CYCLE * node->rate, squared = share * share, step = KISS_CREDIT_STEP;
    if (squared < KISS_CREDIT_STEP_AT_ONE_PHASE / KISS_CREDIT_STEP) /* dividing is slow */
        step = kiss_min(KISS_CREDIT_STEP_AT_ONE_PHASE / squared, KISS_FASTEST_CREDIT_STEP);
    float earned = had_frame ? node->rate : 0;
    if (result == KISS_ACK)
        earned -= 1;
    node->credit = kiss_clip(node->credit + step * earned, -KISS_MAX_CREDIT, KISS_MAX_CREDIT);
}

static inline float kiss_chance_of_turn(const struct kiss_node *node, enum kiss_result result)
{
    if (node->age < KISS_FIRST_SLOTS)
        return KISS_FIRST_CHANCE;
    float share = KISS_CYCLE * node->rate, owned = node->owned;
    float shortfall = share - owned + node->credit;
    float wait = (float)node->waited * node->rate; /* in intervals */
    float lateness = KISS_SPREAD * (kiss_min(wait, KISS_OVERDUE) - 1);
    if (node->hold[node->phase]) {
        float surplus = -shortfall - KISS_KEPT_SURPLUS - KISS_KEPT_FRACTION * share;
        return 1 - KISS_YIELD_RATE * surplus * (1 - lateness) / owned;
    }
    float wanted = 0;
    if (shortfall > KISS_IGNORED_SHORTFALL)
        wanted = kiss_min(shortfall - KISS_IGNORED_SHORTFALL, share) * (1 + lateness);
    if (wait > KISS_OVERDUE && share > KISS_SEVERAL)
        wanted += KISS_OVERDUE_SHORTFALL * kiss_min(wait - KISS_OVERDUE, KISS_OVERDUE);
    float chance = KISS_CLAIM_RATE * wanted / (KISS_CYCLE * node->vacant + KISS_VACANCY_PRIOR);
    float patience = kiss_min(2 * (1 - (float)node->backlogged * (1.0f / KISS_PATIENCE)), 1);
    float crowding = KISS_CROWDED_BELOW - node->quiet;
    if (crowding > 0)
        chance *= kiss_exp(-(KISS_CALM * patience + KISS_LASTING_CALM) * crowding);
    if (!node->retries || (result == KISS_SUCCESS && node->vacant > KISS_LIGHT_LOAD))
        return chance;
    float congestion = kiss_clip(kiss_random_access(node), 0, 1) * node->vacant * (1 - node->vacant);
    congestion *= patience;
    float backoffs = kiss_min((float)(node->retries - 1), KISS_MOST_BACKOFFS);
    return kiss_min(chance, KISS_RETRY_CHANCE * kiss_exp(-KISS_BACKOFF * congestion * backoffs));
}

static inline void kiss_observe(struct kiss_node *node, bool had_frame, enum kiss_result result)
{
    bool was_blocked = node->blocked;
    kiss_update_periods(node, result);
    if (was_blocked) {
        kiss_set_hold(node, node->hold[node->phase] - KISS_HOLD_LOST_WHEN_BLOCKED);
        node->one_off *= KISS_ONE_OFF_KEPT_WHEN_BLOCKED;
    } else if (result != KISS_MISSED) {
        float used = kiss_used(node);
        kiss_update_share(node, result, used);
        kiss_earn_credit(node, had_frame, result);
        kiss_update_phase(node, result, used, had_frame && !node->turn);
        if (node->failures >= KISS_FAILURES_TO_FORGET) { /* the clock has slipped */
            kiss_forget_phases(node);
            kiss_set_interval(node, node->log_interval - KISS_SLIP_OVERSHOOT);
        }
    }
    kiss_advance_phase(node);
    node->collided = result == KISS_COLLISION || result == KISS_NO_ACK;
    node->waited = result == KISS_ACK ? 0 : node->waited + (node->waited < UINT32_MAX);
    if (!had_frame)
        node->backlogged = 0;
    else if (node->backlogged < KISS_PATIENCE)
        node->backlogged++;
    if (node->age < UINT16_MAX)
        node->age++;

    float coming = kiss_used(node);
    node->vacant += KISS_VACANCY_STEP * ((node->blocked ? 0 : kiss_vacancy(coming)) - node->vacant);
    float busy = node->hold[node->phase] ? 0 : coming;
    if (node->age < KISS_FIRST_SLOTS)
        busy *= (float)node->age * (1.0f / KISS_FIRST_SLOTS);
    node->busy = 2 * busy - 1;
    node->chance = kiss_chance_of_turn(node, result);
}

static inline void kiss_reset(struct kiss_node *node)
{
    for (unsigned i = 0; i < sizeof node->place; i++)
        node->place[i] = 0;
    for (unsigned i = 0; i < sizeof node->suspicion; i++)
        node->suspicion[i] = 0;
    for (unsigned phase = 0; phase < KISS_CYCLE; phase++)
        node->used[phase] = 0;
    kiss_forget_phases(node);
    node->waited = node->backlogged = node->age = node->phase = 0;
    node->turn = node->seems_blocked = node->blocked = false;
    node->mistakes = node->lasting = node->lapse = 0;
    node->credit = node->loss = node->claim_loss = node->hit = node->one_off = node->fleeting = 0;
    node->vacant = node->quiet = 1;
    kiss_set_interval(node, KISS_FIRST_LOG_INTERVAL);
    kiss_observe(node, false, KISS_MISSED); /* a new node knows as little as after a missed slot */
}

static inline void kiss_init(struct kiss_node *node)
{
    node->last = 2;
    node->retries = 0;
    kiss_reset(node);
}

/* `random_bits` is fresh and uniform, from a stream that no other node shares. */
static inline bool kiss_should_transmit(struct kiss_node *node, bool has_frame,
                                        uint16_t random_bits)
{
    node->turn = (float)random_bits < 65536 * node->chance;
    /* A second draw from the first. This factor spreads any run of values over the whole range. */
    random_bits = (uint16_t)(random_bits * UINT32_C(40503));
    if (!has_frame)
        return false;
    uint16_t threshold = kiss_look_up(node);
    return random_bits < threshold || threshold == UINT16_MAX;
}

/* Call this after every slot, with or without a frame.
 * Returns true when the frame is done with: acknowledged, or dropped at the retry limit. */
static inline bool kiss_update(struct kiss_node *node, bool had_frame, enum kiss_result result)
{
    const uint32_t max_retries = 8;
    bool sent = result == KISS_ACK || result == KISS_NO_ACK;
    bool done = had_frame && sent && (result == KISS_ACK || node->retries >= max_retries);
    node->retries = done ? 0 : node->retries + (had_frame && sent);
    node->last = sent ? 3 : result == KISS_MISSED ? 2 : (uint32_t)result;
    kiss_observe(node, had_frame, result);
    return done;
}

/* A node with random numbers of its own. It holds no pointers, so it can be copied or saved. */
struct kiss_station {
    struct kiss_node node;
    uint32_t random;
    bool started, has_frame;
    bool frame_done; /* after kiss_step: take the first frame off the queue */
};

/* Any seed will do, if no other node has it. Nodes with the same seed collide in step. */
static inline void kiss_start(struct kiss_station *station, uint32_t seed)
{
    kiss_init(&station->node);
    station->random = seed;
    station->started = station->has_frame = station->frame_done = false;
}

/* A counter, scrambled with the constants of MurmurHash3's finaliser. */
static inline uint16_t kiss_draw(struct kiss_station *station)
{
    uint32_t bits = station->random += UINT32_C(0x9e3779b9);
    bits = (bits ^ (bits >> 16)) * UINT32_C(0x85ebca6b);
    bits = (bits ^ (bits >> 13)) * UINT32_C(0xc2b2ae35);
    return (uint16_t)(bits >> 16);
}

/* Call this before every slot. Returns whether to transmit in it.
 * `result` is that of the last slot, and the first call ignores it.
 * `queued` counts the frames in the queue, with the one that was just sent. */
static inline bool kiss_step(struct kiss_station *station, enum kiss_result result, uint32_t queued)
{
    bool done = station->started && kiss_update(&station->node, station->has_frame, result);
    station->started = true;
    station->frame_done = done && queued;
    station->has_frame = queued > (done ? 1u : 0u);
    if (!station->has_frame) /* the program may have given a frame up by itself */
        station->node.retries = 0;
    return kiss_should_transmit(&station->node, station->has_frame, kiss_draw(station));
}

#endif
