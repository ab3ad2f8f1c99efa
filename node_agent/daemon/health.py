"""An agent's health and metrics: its own experience, and nothing of the network."""

import time
from collections import Counter

from kiss_base.monitoring import Health, MetricFamily
from node_agent.application.link import Link
from node_agent.daemon.loop import AgentDaemon
from node_agent.daemon.stations import Stations
from slot_protocol import Result


def agent_health(daemon: AgentDaemon, stations: Stations, link: Link | None) -> Health:
    drops: Counter[str] = sum((node.drops.counts for node in daemon.lanes.nodes), Counter())
    ready = daemon.is_in_touch(time.monotonic())
    counters = stations.counters()
    results = {name.lower(): counters[name.lower()] for name in Result.__members__}
    metrics = [
        MetricFamily("kiss_agent_joined", "1 while on a channel and hearing from it.", ready),
        MetricFamily("kiss_agent_slots_total", "Slots, by how they went.", results, "result"),
        MetricFamily("kiss_agent_updates_total", "Learning updates run.", counters["updates"]),
        MetricFamily(
            "kiss_agent_skipped_updates_total",
            "Learning updates given up for lack of time.",
            counters["skipped_updates"],
        ),
        MetricFamily(
            "kiss_agent_dropped_messages_total",
            "Messages dropped, by cause.",
            dict(drops),
            "kind",
        ),
    ]
    if checkpointers := stations.checkpointers:
        metrics += [
            MetricFamily(
                "kiss_agent_checkpoint_failures_total",
                "Saves that failed.",
                sum(each.failures for each in checkpointers),
            ),
            MetricFamily(
                "kiss_agent_checkpoint_timestamp_seconds",
                "When this process last saved; 0 before that.",
                min(each.saved_at for each in checkpointers),
            ),
        ]
    if link is not None:
        metrics += link.metrics()
    lived = sum(stations.result_counts)
    state = f"joined; {lived} slots lived" if ready else "waiting for the channel"
    return Health(ready, state, metrics)
