"""An agent's health and metrics: its own experience, and nothing of the network."""

import time

from kiss_base.monitoring import Metric, Vitals
from node_agent.daemon.checkpointer import Saver
from node_agent.daemon.loop import AgentDaemon
from slot_protocol import Result


def agent_vitals(daemon: AgentDaemon, saver: Saver | None) -> Vitals:
    node, station = daemon.node, daemon.node.station
    ready = daemon.is_in_touch(time.monotonic())
    results = {result.name.lower(): station.result_counts[result] for result in Result}
    metrics = [
        Metric("kiss_agent_joined", "1 while on a channel and hearing from it.", ready),
        Metric("kiss_agent_slots_total", "Slots, by how they went.", results, "result"),
        Metric("kiss_agent_updates_total", "Learning updates run.", station.updates),
        Metric(
            "kiss_agent_skipped_updates_total",
            "Learning updates given up for lack of time.",
            station.skipped_updates,
        ),
        Metric(
            "kiss_agent_dropped_messages_total",
            "Messages dropped, by cause.",
            dict(node.drops.counts),
            "kind",
        ),
    ]
    if saver is not None:
        metrics += [
            Metric("kiss_agent_checkpoint_failures_total", "Saves that failed.", saver.failures),
            Metric(
                "kiss_agent_checkpoint_timestamp_seconds",
                "When this process last saved; 0 before that.",
                saver.saved_at,
            ),
        ]
    state = f"joined; {sum(results.values())} slots lived" if ready else "waiting for the channel"
    return Vitals(ready, state, metrics)
