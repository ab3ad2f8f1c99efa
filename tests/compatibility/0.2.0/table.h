/* A node from `kiss explain`, under the paced formulation, with 412 bytes of tables.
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
 *
 * The idle bins are of the frame's urgency times 3.0, and not of a count of slots.
 */
#ifndef KISS_TABLE_H
#define KISS_TABLE_H

#include <stdbool.h>
#include <stdint.h>

/* What the radio reports: the first three after sensing, the next two after transmitting, and the
 * last after a slot in which it did neither. */
enum kiss_result { KISS_IDLE, KISS_SUCCESS, KISS_COLLISION, KISS_ACK, KISS_NO_ACK, KISS_MISSED };

struct kiss_node {
    uint32_t last; /* 0 idle, 1 success, 2 collision, 3 sent */
    uint32_t retries;
    uint32_t wins, turn_used;
    float idle, waited, log_interval, interval;
};

static const uint16_t kiss_retries_from[4] = {0, 1, 2, 4};
static const float kiss_idle_from[11] = {0.0f, 0.45f, 0.65f, 0.8f, 0.85f, 0.9f, 0.95f, 1.05f, 1.25f, 1.55f, 1.9f};

/* Transmit probabilities, out of 65535: [last slot][retry bin][idle bin]. */
static const uint16_t kiss_with_frame[4][4][11] = {
    { /* idle */
        {16175, 14533, 14108, 25561, 8398, 15716, 23211, 21892, 12451, 21639, 29586},
        {23226, 14397, 22691, 15281, 17308, 12614, 19263, 18829, 13411, 14647, 32024},
        {19410, 19417, 22199, 12497, 27455, 12634, 12161, 3171, 4777, 8959, 17431},
        {19410, 19417, 24166, 20892, 20985, 7867, 4553, 3183, 681, 3446, 16711},
    },
    { /* success */
        {16175, 14494, 11507, 26688, 21594, 28801, 21206, 14913, 12242, 17586, 33284},
        {23226, 10798, 13869, 20375, 27693, 21022, 20149, 4995, 16744, 20796, 20109},
        {19410, 19417, 22199, 12497, 14171, 9565, 12161, 4820, 4998, 8735, 14973},
        {19410, 19417, 24166, 25070, 20985, 9440, 11322, 339, 4224, 3731, 15701},
    },
    { /* collision */
        {16175, 25837, 26850, 37363, 30232, 27478, 21030, 12262, 19943, 21020, 17934},
        {23226, 17276, 27738, 24450, 23077, 21022, 29753, 3285, 5863, 22239, 13865},
        {19410, 19417, 14976, 17496, 19839, 17217, 11316, 6751, 9309, 4350, 20571},
        {19410, 19417, 24166, 25070, 20985, 7867, 7155, 987, 20164, 9949, 17805},
    },
    { /* sent */
        {13479, 22933, 24295, 43486, 33967, 36390, 38615, 18775, 13097, 19535, 28694},
        {25953, 21768, 41436, 28637, 29614, 27621, 36611, 10511, 14072, 18028, 22943},
        {19410, 19417, 15077, 18050, 19023, 18761, 35518, 4447, 5435, 8699, 16751},
        {19410, 19417, 26624, 25643, 19664, 5934, 8894, 2171, 5039, 4800, 16516},
    },
};
static const uint16_t kiss_without_frame[4] = {0, 0, 0, 0};

static inline uint16_t kiss_look_up(const struct kiss_node *node, bool has_frame)
{
    if (!has_frame)
        return kiss_without_frame[node->last];
    unsigned row = 3, column = 10;
    while (row && node->retries < kiss_retries_from[row])
        row--;
    while (column && node->idle < kiss_idle_from[column])
        column--;
    return kiss_with_frame[node->last][row][column];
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

/* The idle count shows how near the frame is to being due, by the contention that was heard. */
static inline void kiss_refresh(struct kiss_node *node, bool holding)
{
    const float slack = 6.0f;
    node->interval = kiss_exp(node->log_interval);
    float urgency = kiss_min(node->waited + (1 + slack) / (node->interval + slack), 2.0f);
    if (node->turn_used)
        urgency = holding ? 1.5f : 0;
    node->idle = 3.0f * urgency;
}

static inline void kiss_weigh(struct kiss_node *node, enum kiss_result result)
{
    const uint32_t lone_wins = 8;
    float evidence = 0;
    if (result == KISS_IDLE) {
        evidence = -0.35f;
    } else if (result == KISS_SUCCESS) {
        node->wins = 0;
    } else if (result != KISS_ACK) {
        evidence = 1;
    } else if (node->wins < lone_wins) {
        node->wins++;
        evidence = 0.3f;
    }
    float level = node->log_interval;
    level += 0.03f * (evidence - 0.04f * level);
    node->log_interval = kiss_clip(level, 0, 8.517193f);
}

static inline void kiss_reset(struct kiss_node *node)
{
    node->wins = 8;
    node->turn_used = 0;
    node->waited = 0;
    node->log_interval = 3.6888795f;
    kiss_refresh(node, false);
}

static inline void kiss_observe(struct kiss_node *node, bool kept_waiting, enum kiss_result result)
{
    if (!node->turn_used) {
        if (kept_waiting)
            node->waited += 1 / (node->interval + 6.0f);
        if (result != KISS_MISSED)
            kiss_weigh(node, result);
    }
    if (!kept_waiting)
        node->waited = 0;
    bool succeeded = result == KISS_ACK || result == KISS_SUCCESS;
    node->turn_used = succeeded && node->turn_used + 1 < 1 ? node->turn_used + 1 : 0;
    kiss_refresh(node, result == KISS_ACK);
}

static inline void kiss_init(struct kiss_node *node)
{
    node->last = 2;
    node->retries = 0;
    kiss_reset(node);
}

/* `random_bits` is fresh and uniform, from a stream that no other node shares. */
static inline bool kiss_should_transmit(const struct kiss_node *node, bool has_frame,
                                        uint16_t random_bits)
{
    uint16_t threshold = kiss_look_up(node, has_frame);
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
    kiss_observe(node, had_frame && !sent, result);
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
