/* The slots of one network: the MAC of node_agent/mac, and the channel of
 * channel_emulator/media/impaired.py. */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "neighbours.h"
#include "scheduler.h"

typedef struct {
    Vec queue, age, retries, delivered, queued;
    Mask sent;
    bool missed;
    int phase, wait, late; /* the last two as in Periodic of node_agent/traffic/sources.py */
    float offered, level, until_arrival, at_access_point;
    union {
        Scheduler scheduler;
        Neighbour neighbour;
    };
} Node;

/* How a slot went for a node. */
typedef struct {
    Mask is[RESULTS], had_frame;
    bool lived; /* false if it missed the slot */
} Report;

/* What arrives at one place in a slot. */
typedef struct {
    Vec total, strongest;
    Mask decoded, busy;
} Place;

typedef struct {
    Weights weights;
    const Job *job;
    Node *nodes;
    Place *places;
    Vec *phases; /* [cycle][nodes][PHASE_CELLS] */
    Report *reports; /* [delay][nodes]: a ring of those that are on their way */
    int *senders, sender_count, delay, oldest;
    bool jammed;
    Mask acknowledged;
    uint64_t rng;
} World;

enum { AHEAD = 2048 }; /* bytes of `phases` that are fetched before they are needed */

static float gaussian(uint64_t *rng) {
    float radius = sqrtf(-2 * logf(uniform(rng)));
    return radius * cosf(6.2831853f * uniform(rng));
}

static int less_than(uint32_t bound, uint64_t *rng) { return (uint64_t)random_bits(rng) * bound >> 32; }

INLINE int periodic_arrivals(Node *node, const Station *station, uint64_t *rng) {
    if (node->wait--) return 0;
    int late = less_than(station->jitter + 1u, rng);
    node->wait = station->period - 1 + late - node->late;
    node->late = late;
    return 1;
}

INLINE int arrivals(Node *node, const Station *station, uint64_t *rng) {
    if (station->period) return periodic_arrivals(node, station, rng);
    float rate = station->rate, sigma = station->sigma, correlation = station->correlation;
    if (sigma > 0) {
        float innovation = sigma * sqrtf(1 - correlation * correlation);
        node->level = correlation * node->level + innovation * gaussian(rng);
        rate *= expf(node->level - sigma * sigma / 2);
    }
    int count = 0;
    for (node->until_arrival -= rate; node->until_arrival < 0; count++)
        node->until_arrival -= logf(uniform(rng));
    return count;
}

static void start_node(World *world, Node *node, const Station *station) {
    node->level = station->sigma * gaussian(&world->rng);
    node->until_arrival = -logf(uniform(&world->rng));
    if (station->period) node->wait = less_than(station->period, &world->rng);
    node->phase = station->join % station->cycle;
    if (station->policy != ROBUST) return start_neighbour(&node->neighbour, station, &world->rng);
    node->scheduler.youth = ONE;
    set_gains(&node->scheduler, &world->weights, station->cycle);
}

INLINE Vec *phase_of(const World *world, int i, int slots_ago) {
    int phase = world->nodes[i].phase - slots_ago;
    while (phase < 0) phase += world->job->stations[i].cycle;
    return world->phases + ((size_t)phase * world->job->nodes + i) * PHASE_CELLS;
}

/* Before a slot's arrivals, the first frame may expire or have to make room. */
INLINE void drop_stale(Node *node, const Station *station, float arrived) {
    Mask stale = below(splat(station->queue), node->queue + arrived) &
                 everywhere(station->keeps_newest);
    if (station->deadline) {
        node->age = pick(below(ZERO, node->queue), node->age + 1, ZERO);
        stale |= ~below(node->age, splat(station->deadline));
        node->age = pick(stale, ZERO, node->age);
        node->queue = pick(stale, ZERO, node->queue);
    }
    node->retries = pick(stale, ZERO, node->retries);
}

INLINE void begin_slot(World *world, int i, int slot, float draw) {
    const Station *station = &world->job->stations[i];
    Node *node = &world->nodes[i];
    if (station->rate < 0) {
        if (station->deadline) drop_stale(node, station, 0);
        node->queue = ONE;
    } else {
        float arrived = arrivals(node, station, &world->rng);
        node->offered += arrived;
        if (station->keeps_newest || station->deadline) drop_stale(node, station, arrived);
        node->queue = larger(node->queue, smaller(node->queue + arrived, splat(station->queue)));
        node->queued += node->queue;
    }
    Mask has_frame = below(ZERO, node->queue), wants;
    if (station->policy == ROBUST) {
        const Vec *phase = phase_of(world, i, 0);
        EACH(k, PHASE_CELLS) __builtin_prefetch((void *)((uintptr_t)(phase + k) + AHEAD), 1);
        wants = below(splat(draw), log_odds(&node->scheduler, phase));
    } else if (station->policy == TDMA) {
        wants = everywhere(world->job->turns[station->turns + node->phase]);
    } else {
        wants = neighbour_sends(&node->neighbour, station, has_frame, node->retries, &world->rng);
    }
    node->missed = happens(world->job->channel->missed, &world->rng);
    node->sent = wants & has_frame & everywhere(!node->missed && slot - station->join >= world->delay);
    world->senders[world->sender_count] = i;
    world->sender_count += anywhere(node->sent);
}

INLINE void resolve(World *world) {
    const Job *job = world->job;
    const Channel *channel = job->channel;
    Place *places = world->places;
    float stops = 1 / channel->burst_slots, starts = stops * channel->duty / (1 - channel->duty);
    world->jammed = happens(world->jammed ? 1 - stops : starts, &world->rng);
    for (int p = 0; p < job->places; p++) places[p].total = places[p].strongest = ZERO;
    for (int s = 0; s < world->sender_count; s++) {
        Node *node = &world->nodes[world->senders[s]];
        const float *mean = job->power + (size_t)world->senders[s] * job->places;
        const float *fade = channel->fading ? exponential + (random_bits(&world->rng) >> 16) : NULL;
        Vec on = pick(node->sent, ONE, ZERO);
        float power = 0;
        for (int p = 0; p < job->places; p++) {
            power = fade ? mean[p] * fade[p] : mean[p];
            places[p].total += on * power;
            places[p].strongest = larger(places[p].strongest, on * power);
        }
        node->at_access_point = power;
    }
    world->sender_count = 0;
    for (int p = 0; p < job->places; p++) {
        Place *place = &places[p];
        Vec needed = channel->capture * (place->total - place->strongest + channel->noise);
        place->decoded = ~below(place->strongest, needed) & everywhere(!world->jammed);
        place->busy = ~below(place->total, splat(channel->sensitivity)) | place->decoded |
                      everywhere(world->jammed);
    }
    bool lost = happens(channel->frame_loss, &world->rng) | happens(channel->ack_loss, &world->rng);
    world->acknowledged = places[job->places - 1].decoded & everywhere(!lost);
}

INLINE void find_results(World *world, const Node *node, const Station *station, Mask is[RESULTS]) {
    const Channel *channel = world->job->channel;
    const Place *place = &world->places[station->place];
    Vec strongest = world->places[world->job->places - 1].strongest;
    is[ACK] = node->sent & world->acknowledged & ~below(splat(node->at_access_point), strongest);
    is[NO_ACK] = node->sent & ~is[ACK];

    Mask listens = ~node->sent & everywhere(station->sensing != NONE);
    Mask busy = place->busy & everywhere(!happens(channel->missed_detection, &world->rng));
    Mask alarm = ~place->busy & everywhere(happens(channel->false_alarm, &world->rng));
    Mask decoded = busy & place->decoded & everywhere(!happens(channel->frame_loss, &world->rng));
    is[SUCCESS] = listens & decoded;
    is[COLLISION] = listens & (busy | alarm) & ~decoded & everywhere(station->sensing == FULL);
    is[IDLE] = ~(node->sent | is[SUCCESS] | is[COLLISION]);
}

INLINE void end_slot(World *world, int i) {
    const Station *station = &world->job->stations[i];
    Node *node = &world->nodes[i];
    Report report = {.had_frame = below(ZERO, node->queue), .lived = !node->missed};
    const Mask *is = report.is;
    if (report.lived) {
        find_results(world, node, station, report.is);
        node->delivered = add_if(is[ACK], node->delivered, ONE);
    }
    if (world->delay) {
        /* A frame is out of the queue while it awaits its result. One that failed is waiting.
         * All of a node's frames share one count of retries, where the real ones have their own. */
        node->queue = add_if(node->sent, node->queue, -ONE);
        node->queued = add_if(is[NO_ACK], node->queued, splat(world->delay));
        Report *oldest = &world->reports[(size_t)world->oldest * world->job->nodes + i];
        Report newest = report;
        report = *oldest;
        *oldest = newest;
        node->queue = add_if(is[ACK] | is[NO_ACK], node->queue, ONE);
    }
    if (report.lived) {
        if (station->policy == ROBUST)
            remember(&node->scheduler, &world->weights, phase_of(world, i, world->delay), is,
                     report.had_frame, station->cycle);
        else
            neighbour_hears(&node->neighbour, station, is, &world->rng);
        Mask given_up = is[NO_ACK] & ~below(node->retries, splat(station->max_retries));
        Mask gone = is[ACK] | (given_up & everywhere(station->drop_at_retry_limit));
        node->retries = pick(is[ACK] | given_up, ZERO, add_if(is[NO_ACK], node->retries, ONE));
        node->queue = add_if(gone, node->queue, -ONE);
    }
    if (++node->phase == station->cycle) node->phase = 0;
}

static void close_window(World *world, int window, int first_lane) {
    const Job *job = world->job;
    for (int i = 0; i < job->nodes; i++) {
        Node *node = &world->nodes[i];
        Vec counts[COUNTS] = {node->delivered, node->queued, splat(node->offered)};
        for (int k = 0; k < COUNTS; k++) {
            size_t row = ((size_t)window * COUNTS + k) * job->nodes + i;
            memcpy(job->counts + row * CANDIDATES + first_lane, &counts[k], sizeof(Vec));
        }
        node->delivered = node->queued = ZERO;
        node->offered = 0;
    }
}

static void play_lanes(World *world, int first_lane) {
    const Job *job = world->job;
    for (int k = 0; k < WEIGHTS; k++)
        memcpy((Vec *)&world->weights + k, job->weights + k * CANDIDATES + first_lane, sizeof(Vec));
    world->rng = job->seed * 0x9E3779B97F4A7C15u + 1;
    world->sender_count = 0;
    world->jammed = happens(job->channel->duty, &world->rng);
    /* A node ends one slot and begins the next in one visit, while it is in the cache. */
    const float *next_draws = logistic + (random_bits(&world->rng) >> 16);
    for (int slot = 0, window = 0; window < job->windows; slot++) {
        const float *draws = next_draws;
        next_draws = logistic + (random_bits(&world->rng) >> 16);
        for (int i = 0; i < job->nodes + 16; i += 16) __builtin_prefetch(next_draws + i);
        for (int i = 0; i < job->nodes; i++) {
            const Station *station = &job->stations[i];
            if (slot < station->join || slot > station->leave) continue;
            if (slot == station->join)
                start_node(world, &world->nodes[i], station);
            else
                end_slot(world, i);
            if (slot < station->leave) begin_slot(world, i, slot, draws[i]);
        }
        if (++world->oldest >= world->delay) world->oldest = 0;
        if (slot == job->ends[window]) close_window(world, window++, first_lane);
        resolve(world);
    }
}

static void *allocate(size_t bytes) { return aligned_alloc(64, (bytes + 63) / 64 * 64); }

static bool play(const Job *job) {
    size_t node_bytes = sizeof(Node) * job->nodes;
    size_t phase_bytes = sizeof(Vec) * PHASE_CELLS * job->nodes * job->longest_cycle;
    World world = {.job = job, .delay = job->channel->feedback_delay};
    size_t report_bytes = sizeof(Report) * job->nodes * (world.delay + 1);
    world.reports = allocate(report_bytes);
    world.nodes = allocate(node_bytes);
    world.phases = allocate(phase_bytes);
    world.places = allocate(sizeof(Place) * job->places);
    world.senders = allocate(sizeof(int) * (job->nodes + 1));
    bool allocated = world.nodes && world.phases && world.places && world.senders && world.reports;
    for (int first_lane = 0; allocated && first_lane < CANDIDATES; first_lane += LANES) {
        memset(world.nodes, 0, node_bytes);
        memset(world.phases, 0, phase_bytes);
        memset(world.reports, 0, report_bytes);
        play_lanes(&world, first_lane);
    }
    free(world.nodes);
    free(world.phases);
    free(world.places);
    free(world.senders);
    free(world.reports);
    return allocated;
}
