"""What an operator sees of a running channel: its metrics, and the report for `kiss status`."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from itertools import chain
from typing import Any

from channel_emulator.channel import Channel
from channel_emulator.daemon.standing import StandingRecorder
from channel_emulator.recent import WINDOW_SLOTS, RecentSlots
from channel_emulator.record import Outcome, SlotRecord
from kiss_base.monitoring import Health, MetricFamily

STATUS_FORMAT = 1
_PER_NODE = {
    "attempts": "Transmissions",
    "delivered": "Frames that reached the access point",
    "missed": "Real-time slots missed",
    "received": "Transmissions that another node decoded",
}


class Statistics:
    """Only an emulator that somebody watches pays for these counts."""

    def __init__(
        self,
        recent: RecentSlots,
        slot_ms: float | None,
        slots: int | None,
        recorder: StandingRecorder | None,
    ) -> None:
        self._recorder = recorder
        self._recent = recent
        self._slot_ms = slot_ms
        self._slots = slots
        self._began = time.monotonic()
        self._window: deque[SlotRecord] = deque(maxlen=WINDOW_SLOTS)
        self._overheard: deque[list[str]] = deque(maxlen=WINDOW_SLOTS)
        self._outcomes = [0] * len(Outcome)
        # Of present nodes alone, so that ids which come and go do not pile up.
        self._joined_at: dict[str, int] = {}
        self._totals: dict[str, dict[str, int]] = {}

    def add(self, record: SlotRecord) -> None:
        self._window.append(record)
        self._outcomes[record.outcome] += 1
        for node_id in record.left:
            del self._joined_at[node_id], self._totals[node_id]
        for node_id in record.joined:
            self._joined_at[node_id] = record.slot
            self._totals[node_id] = dict.fromkeys(_PER_NODE, 0)
        self._count("attempts", record.senders)
        self._count("delivered", record.delivered)
        self._count("missed", record.missed)

    def add_overheard(self, senders: list[str]) -> None:
        self._overheard.append(senders)
        self._count("received", senders)

    def _count(self, name: str, node_ids: Iterable[str]) -> None:
        for node_id in node_ids:
            self._totals[node_id][name] += 1

    def health(self, channel: Channel) -> Health:
        recent = self._recent.progress()
        outcomes = {outcome.name.lower(): self._outcomes[outcome] for outcome in Outcome}
        over = f"over the last {WINDOW_SLOTS} slots"
        metrics = [
            MetricFamily("slots_total", "Slots resolved, by outcome.", outcomes, "outcome"),
            MetricFamily(
                "late_slots_total", "Slots resolved a whole slot late.", channel.late_slots
            ),
            MetricFamily("nodes", "Nodes present.", len(channel.roster.present)),
            MetricFamily("waiting_nodes", "Nodes not yet admitted.", len(channel.roster.waiting)),
            MetricFamily("throughput", f"Frames delivered a slot, {over}.", recent.throughput),
            MetricFamily("fairness", f"Jain's index of present nodes, {over}.", recent.fairness),
            MetricFamily("evictions_total", "Nodes evicted for silence.", channel.evictions),
            MetricFamily(
                "dropped_messages_total",
                "Messages dropped, by cause.",
                dict(channel.drops.counts),
                "kind",
            ),
        ]
        for name, text in _PER_NODE.items():
            each = {node_id: totals[name] for node_id, totals in self._totals.items()}
            metrics += [MetricFamily(f"node_{name}_total", f"{text} since joining.", each, "node")]
        if (recorder := self._recorder) is not None:
            metrics += [
                MetricFamily("recording", "1 while the trace is written.", recorder.is_recording),
                MetricFamily(
                    "unrecorded_slots_total", "Slots lost to the trace.", recorder.unrecorded
                ),
            ]
        named = [metric._replace(name=f"kiss_emulator_{metric.name}") for metric in metrics]
        # Ready from the start: a load balancer must let the nodes through for it to begin.
        return Health(True, self._state(channel), named)

    def status(self, channel: Channel, now: float) -> dict[str, Any]:
        """Rates are over the window, and a node's over its part of that."""
        window, recent = self._window, self._recent.progress()
        outcomes = Counter(record.outcome for record in window)
        counts = {
            "attempts": Counter(chain.from_iterable(record.senders for record in window)),
            "delivered": self._recent.delivered(),
            "missed": Counter(chain.from_iterable(record.missed for record in window)),
            "received": Counter(chain.from_iterable(self._overheard)),
        }
        nodes = []
        for member in (*channel.roster.present.values(), *channel.roster.waiting.values()):
            node_id = member.node_id
            slots_present = channel.slot - self._joined_at.get(node_id, channel.slot)
            # After a return, the window may also hold its earlier period on the channel.
            totals = self._totals.get(node_id, {})
            own = {name: min(count[node_id], totals.get(name, 0)) for name, count in counts.items()}
            nodes.append(
                {
                    "id": node_id,
                    "present": node_id in channel.roster.present,
                    "silent_s": round(max(now - member.last_heard, 0), 1),
                    **{name: own[name] / max(min(slots_present, len(window)), 1) for name in own},
                }
            )
        return {
            "format": STATUS_FORMAT,
            "state": self._state(channel),
            "uptime_s": round(now - self._began, 3),
            "slot": channel.slot,
            "slots": self._slots,
            "slot_ms": self._slot_ms,
            "window": len(window),
            "throughput": recent.throughput,
            "fairness": recent.fairness,
            **{each.name.lower(): outcomes[each] / max(len(window), 1) for each in Outcome},
            "late_slots": channel.late_slots,
            "evictions": channel.evictions,
            "dropped_messages": dict(channel.drops.counts),
            "nodes": nodes,
        }

    def _state(self, channel: Channel) -> str:
        state = f"slot {channel.slot:,}; nodes: {len(channel.roster.present)}"
        if not channel.started:
            state = f"waiting for nodes: {len(channel.roster.waiting)} of {channel.quorum}"
        if self._recorder is not None and not self._recorder.is_recording:
            state += "; NOT RECORDING"
        return state
