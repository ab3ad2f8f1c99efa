/* The header's two calls in a file of their own, so that they can be measured apart. */
#ifndef NODE_H
#define NODE_H

#include "table.h"

void node_start(struct kiss_station *station, uint32_t seed);
bool node_step(struct kiss_station *station, enum kiss_result result, uint32_t queued);

#endif
