"""An agent's health and metrics: its own experience, and nothing of the network."""

import time

from kiss_base.monitoring import Health, MetricFamily
from node_agent.application.link import Link
from node_agent.daemon.checkpointer import Checkpointer
from node_agent.daemon.loop import AgentDaemon
from slot_protocol import Result


def agent_health(
    daemon: AgentDaemon, checkpointer: Checkpointer | None, link: Link | None
) -> Health:
    node, station = daemon.node, daemon.node.station
    ready = daemon.is_in_touch(time.monotonic())
    results = {result.name.lower(): station.result_counts[result] for result in Result}
    metrics = [
        MetricFamily("kiss_agent_joined", "1 while on a channel and hearing from it.", ready),
        MetricFamily("kiss_agent_slots_total", "Slots, by how they went.", results, "result"),
        MetricFamily("kiss_agent_updates_total", "Learning updates run.", station.updates),
        MetricFamily(
            "kiss_agent_skipped_updates_total",
            "Learning updates given up for lack of time.",
            station.skipped_updates,
        ),
        MetricFamily(
            "kiss_agent_dropped_messages_total",
            "Messages dropped, by cause.",
            dict(node.drops.counts),
            "kind",
        ),
    ]
    if checkpointer is not None:
        metrics += [
            MetricFamily(
                "kiss_agent_checkpoint_failures_total", "Saves that failed.", checkpointer.failures
            ),
            MetricFamily(
                "kiss_agent_checkpoint_timestamp_seconds",
                "When this process last saved; 0 before that.",
                checkpointer.saved_at,
            ),
        ]
    if link is not None:
        metrics += link.metrics()
    state = f"joined; {sum(results.values())} slots lived" if ready else "waiting for the channel"
    return Health(ready, state, metrics)
