"""A run's result, worked out from its trace in bounded memory."""

from collections import Counter
from pathlib import Path
from typing import Any

from channel_emulator.recent import jain_index
from channel_emulator.trace import TraceDigest, read_batches, read_records
from kiss_lab.run_folder import SETTINGS_NAME, natural_order
from kiss_lab.settings.layers import read_toml

Summary = dict[str, Any]

FORMAT_VERSION = 1


def aloha_optimum(nodes: int) -> float:
    """Throughput of saturated slotted ALOHA when each node is told to send with p = 1/N."""
    return float((1 - 1 / nodes) ** (nodes - 1))


def summarise(folder: Path) -> Summary:
    """Works on a finished, running or killed run. Rates are over the second half of its slots."""
    slots = sum(batch.num_rows for batch in read_batches(folder))
    first = slots // 2
    digest = TraceDigest()
    attempts: Counter[str] = Counter()
    delivered: Counter[str] = Counter()
    slots_present: Counter[str] = Counter()
    present_since: dict[str, int] = {}
    for record in read_records(folder):
        digest.add(record)
        measured_from = max(record.slot, first)
        for node_id in record.left:
            slots_present[node_id] += measured_from - present_since.pop(node_id)
        for node_id in record.joined:
            present_since[node_id] = measured_from
        if record.slot >= first:
            attempts.update(record.senders)
            delivered.update(record.delivered)
    for node_id, since in present_since.items():
        slots_present[node_id] += slots - since

    settings = read_toml(folder / SETTINGS_NAME)
    return {
        "format": FORMAT_VERSION,
        "nodes": len(slots_present),
        "slots": slots,
        "complete": slots == settings.get("slots", slots),
        "seed": settings.get("seed"),
        "trace_sha256": digest.hexdigest(),
        "throughput": delivered.total() / max(slots - first, 1),
        "fairness": jain_index(
            [delivered[node_id] / stay for node_id, stay in slots_present.items() if stay]
        ),
        "per_node": [
            {
                "id": node_id,
                "delivered": delivered[node_id],
                "attempts": attempts[node_id],
                "slots_present": slots_present[node_id],
            }
            for node_id in sorted(slots_present, key=natural_order)
        ],
    }
