#include "node.h"

void node_start(struct kiss_station *station, uint32_t seed)
{
    kiss_start(station, seed);
}

bool node_step(struct kiss_station *station, enum kiss_result result, uint32_t queued)
{
    return kiss_step(station, result, queued);
}
