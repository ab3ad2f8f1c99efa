/* A node from `kiss explain`, under the $formulation formulation, with $table_bytes bytes of tables.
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
 * Its mac.sensing is $sensing$bins
 */
#ifndef KISS_TABLE_H
#define KISS_TABLE_H

#include <stdbool.h>
#include <stdint.h>

/* What the radio reports: the first three after sensing, the next two after transmitting, and the
 * last after a slot in which it did neither. */
enum kiss_result { KISS_IDLE, KISS_SUCCESS, KISS_COLLISION, KISS_ACK, KISS_NO_ACK, KISS_MISSED };

static inline float kiss_min(float a, float b)
{
    return a < b ? a : b;
}

static inline float kiss_max(float a, float b)
{
    return a > b ? a : b;
}

static inline int32_t kiss_min_whole(int32_t a, int32_t b)
{
    return a < b ? a : b;
}

static inline int32_t kiss_max_whole(int32_t a, int32_t b)
{
    return a > b ? a : b;
}

/* e to the x, for x from -80 to 80. It works in integers, which a core with no FPU is quicker at. */
static inline float kiss_exp(float x)
{
    /* Taylor's series of 2 to the f, less 1, times 2 to the 32. The highest power comes first. */
    static const uint32_t series[] = {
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

/* The natural logarithm of a positive number, by the series of 2 artanh. */
static inline float kiss_log(float x)
{
    union { float value; uint32_t bits; } number = {x};
    /* This exponent leaves a mantissa within a root of 2 of 1. */
    int32_t exponent = (int32_t)((number.bits + UINT32_C(0x004AFB0D)) >> 23) - 127;
    number.bits -= (uint32_t)exponent << 23;
    float z = (number.value - 1) / (number.value + 1), square = z * z;
    return (float)exponent * 0.69314718f + z * (2 + square * (2.0f / 3 + square * (2.0f / 5)));
}

static inline float kiss_dot(const float *a, const float *b, int32_t length)
{
    float sum = 0;
    for (int32_t i = 0; i < length; i++)
        sum += a[i] * b[i];
    return sum;
}

/* The rest, down to kiss_station, is generated from the arithmetic of the method. */
$macros
struct kiss_node {
$fields
};

$tables

/* Call this after every slot, with or without a frame. Returns true when the frame is done with.
 * At the retry limit, $at_limit. */
static inline bool kiss_update(struct kiss_node *node, bool had_frame, enum kiss_result result)
{
$update
}

static inline void kiss_init(struct kiss_node *node)
{
$first_values
    kiss_update(node, false, KISS_MISSED); /* a new node knows as little as after a missed slot */
}

/* `random_bits` is fresh and uniform, from a stream that no other node shares. */
static inline bool kiss_should_transmit(${const}struct kiss_node *node, bool has_frame,
                                        uint16_t random_bits)
{
$decide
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
