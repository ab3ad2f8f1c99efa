"""A network as the native simulator plays it: sixteen candidate schedulers at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from channel_emulator.media.propagation import Propagation
from channel_emulator.media.settings import ChannelSettings
from kiss_base.errors import InputError
from node_agent.mac.settings import PacingSettings
from node_agent.methods.robust.weights import Floats, Weights

CANDIDATES = 16
POLICIES = ("robust", "p-aloha", "eb-aloha", "paced-aloha", "tdma")
SENSING = ("full", "frames", "none")
SATURATED = -1.0
NEVER = 2**31 - 1
_RULE_SIZE = 7
# The structure Station of native/simulator.h.
_STATION = np.dtype([("integers", "i4", 14), ("floats", "f4", 3 + _RULE_SIZE)])


class Node(NamedTuple):
    policy: str = "robust"
    sensing: str = "full"
    join: int = 0
    leave: int = NEVER
    cycle: int = 240  # or the frame of TDMA
    queue: int = 1
    max_retries: int = 8
    drop_at_retry_limit: bool = True
    rate: float = SATURATED
    sigma: float = 0.0
    correlation: float = 0.0
    rule: tuple[float, ...] = ()  # a baseline's settings, as native/neighbours.h reads them
    turns: tuple[int, ...] = ()  # the slots of TDMA's frame in which it sends
    keeps_newest: bool = False
    deadline: int = 0  # 0 if there is none
    period: int = 0  # 0 unless the traffic is periodic; `rate` is then its inverse
    jitter: int = 0


def pacing_rule(pacing: PacingSettings) -> tuple[float, ...]:
    intervals = pacing.first_interval, pacing.max_interval
    weights = pacing.idle_weight, pacing.win_weight
    return *intervals, pacing.gain, pacing.leak, *weights, pacing.lone_wins


class Counts(NamedTuple):
    """Each is by window, node and candidate."""

    delivered: Floats  # frames that were acknowledged
    queued: Floats  # the sum over the slots of the queue's length, unless saturated
    offered: Floats  # arrivals, unless saturated


@dataclass(frozen=True)
class Network:
    """Node k has the id "k" in `channel`."""

    nodes: list[Node]
    ends: tuple[int, ...]  # of the windows in which frames are counted
    channel: ChannelSettings
    placement_seed: int = 0
    missed: float = 0.0  # the share of slots that a node misses, or that its predictor passes over
    scores_start: bool = True  # if not, the first window only ages the network
    urgency: float = 1.0  # delay counts this many times in the score

    def play(self, candidates: Floats, seed: int, most_lanes: int = CANDIDATES) -> Counts:
        """All candidates meet the same random numbers. It runs without the GIL."""
        try:
            from kiss_lab.train._simulator import play
        except ImportError:
            raise InputError(
                "training needs the native simulator; install a C compiler, and then kiss-mac again"
            ) from None
        parts = [part.reshape(CANDIDATES, -1) for part in Weights.of(candidates)]
        weights = np.ascontiguousarray(np.concatenate(parts, axis=1).T)
        counts = np.zeros((len(self.ends), 3, len(self.nodes), CANDIDATES), np.float32)
        ends = np.array(self.ends, np.int32)
        play(weights, self._channel(), *self._layout, ends, counts, seed, most_lanes)
        return Counts(*counts.swapaxes(0, 1))

    def _channel(self) -> Floats:
        channel, geometry = self.channel, self.channel.geometry
        decibels = geometry.capture_db, geometry.noise_dbm, geometry.sense_dbm
        values = (
            *(channel.frame_loss, channel.ack_loss, channel.false_alarm, channel.missed_detection),
            *(channel.interference.duty, channel.interference.burst_slots),
            *(10 ** (level / 10) for level in decibels),
            *(geometry.fading == "rayleigh", self.missed, channel.feedback_delay),
        )
        return np.array(values, np.float32)

    @cached_property
    def _layout(self) -> tuple[NDArray[np.void], Floats, bytes]:
        power, places = self._places()
        rows, turns = [], b""
        for node, place in zip(self.nodes, places, strict=True):
            kinds = POLICIES.index(node.policy), SENSING.index(node.sensing)
            mac = node.queue, node.max_retries, node.drop_at_retry_limit, node.keeps_newest
            times = node.deadline, node.period, node.jitter
            rule = node.rule + (0,) * (_RULE_SIZE - len(node.rule))
            integers = *kinds, node.join, node.leave, place, node.cycle, len(turns), *mac, *times
            rows.append((integers, (node.rate, node.sigma, node.correlation, *rule)))
            if node.policy == "tdma":
                turns += np.isin(np.arange(node.cycle), node.turns).tobytes()
        return np.array(rows, _STATION), power, turns

    def _places(self) -> tuple[Floats, list[int]]:
        """Nodes that hear alike share a column of the power matrix, which is then computed once."""
        ids = [str(index) for index in range(len(self.nodes))]
        power = Propagation(self.channel, self.placement_seed).mean_power(ids).astype(np.float32)
        fades = self.channel.geometry.fading != "none"
        columns: dict[object, int] = {}
        keys = [
            None if node.sensing == "none" else index if fades else power[:, index].tobytes()
            for index, node in enumerate(self.nodes)
        ]
        for index, key in enumerate(keys):
            columns.setdefault(key, index)
        place = {key: position for position, key in enumerate(columns)}
        return np.ascontiguousarray(power[:, [*columns.values(), -1]]), [place[key] for key in keys]
