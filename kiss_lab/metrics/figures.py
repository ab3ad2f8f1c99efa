"""From counts to figures. A figure with nothing to divide by is None."""

import numpy as np
from numpy.typing import NDArray

from channel_emulator import performance
from kiss_lab.metrics.counting import Integers, PerNode, PerSlot
from kiss_lab.settings.model import EnergySettings

Figures = dict[str, float | None]
Some = slice | NDArray[np.bool_]  # of a run's nodes
ALL = slice(None)


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def fairness(nodes: Integers) -> float:
    """`nodes` is (PerNode, node)."""
    return performance.fairness(nodes[PerNode.DELIVERED], nodes[PerNode.PRESENT])


def time_throughput(nodes: Integers, channel: Integers, idle_slot: float) -> Figures:
    duration = channel[PerSlot.SLOTS] - (1 - idle_slot) * channel[PerSlot.IDLE]
    return {"time_throughput": ratio(nodes[PerNode.DELIVERED].sum(), duration)}


def failed(total: Integers) -> int:
    return int(total[PerNode.ATTEMPTS] - total[PerNode.DELIVERED] - total[PerNode.EMPTY_SUCCESSES])


def of_nodes(nodes: Integers, slots: int, energy: EnergySettings) -> Figures:
    """The figures of one node, a group or the whole network."""
    total = np.sum(nodes, axis=1)
    present, attempts = total[PerNode.PRESENT], total[PerNode.ATTEMPTS]
    delivered, dropped = total[PerNode.DELIVERED], total[PerNode.DROPPED]
    asleep = total[PerNode.ASLEEP]
    sensed = present - attempts - asleep - total[PerNode.MISSED]
    spent = energy.transmit * attempts + energy.sense * sensed + energy.sleep * asleep
    return {
        "throughput": performance.throughput(delivered, slots),
        "fairness": fairness(nodes),
        "attempt_probability": ratio(attempts, present),
        "failure_rate": ratio(failed(total), attempts),
        "slot_switch_rate": ratio(total[PerNode.SWITCHES], total[PerNode.FRAMED_ATTEMPTS]),
        "empty_attempt_share": ratio(total[PerNode.EMPTY_ATTEMPTS], attempts),
        "missed_share": ratio(total[PerNode.MISSED], present),
        "drop_share": ratio(dropped, delivered + dropped),
        "delay_mean": ratio(total[PerNode.DELAY], delivered),
        "energy_per_frame": ratio(spent, delivered),
    }


def of_network(nodes: Integers, channel: Integers, energy: EnergySettings) -> Figures:
    slots, offered = int(channel[PerSlot.SLOTS]), channel[PerSlot.OFFERED]
    successes = nodes[PerNode.DELIVERED] + nodes[PerNode.EMPTY_SUCCESSES]
    return of_nodes(nodes, slots, energy) | {
        "collision_share": ratio(channel[PerSlot.COLLISIONS], slots),
        "idle_share": ratio(channel[PerSlot.IDLE], slots),
        "empty_success_share": ratio(nodes[PerNode.EMPTY_SUCCESSES].sum(), slots),
        "success_share": ratio(successes.sum(), slots),
        "success_fairness": performance.fairness(successes, nodes[PerNode.PRESENT]),
        "offered_load": ratio(offered, slots),
        "delivered_share": ratio(nodes[PerNode.DELIVERED].sum(), offered),
        "nodes_present": ratio(nodes[PerNode.PRESENT].sum(), slots),
    }
