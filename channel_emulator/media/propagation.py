"""Who hears whom, and how strongly."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from channel_emulator.media.settings import ChannelSettings
from kiss_base.logs import log
from kiss_base.seeds import random_stream

# What a receiver makes of a slot: one of these, or the index of the sender that it decodes.
SILENCE = -1
ENERGY = -2


def _linear(decibels: float) -> float:
    return math.pow(10, decibels / 10)


class Propagation:
    """Without positions, each link has the same power or none, and there is no noise."""

    def __init__(self, settings: ChannelSettings, seed: int) -> None:
        self._geometry = geometry = settings.geometry
        self._seed = seed
        self._access_point = settings.access_point
        self._side = {node: side for side, nodes in enumerate(settings.hidden) for node in nodes}
        self._fading = random_stream(seed, "channel", "fading")
        self._capture = _linear(geometry.capture_db)
        self._noise = _linear(geometry.noise_dbm)
        self._sensitivity = _linear(geometry.sense_dbm)
        self._present: Sequence[str] = ()
        self._row: dict[str, int] = {}
        self._milliwatts: NDArray[np.float64] = np.zeros((0, 1))

    def hear(self, senders: Sequence[str], present: Sequence[str]) -> NDArray[np.intp]:
        """What each present node makes of the slot, and then what the access point does."""
        if not senders:
            return np.full(len(present) + 1, SILENCE)
        if present != self._present:
            self._milliwatts = self.mean_power(present)
            self._present = present
            self._row = {node: row for row, node in enumerate(present)}
        power = self._milliwatts[[self._row[sender] for sender in senders]]
        if self._geometry.fading == "rayleigh":
            power *= self._fading.standard_exponential(power.shape)
        strongest, total = power.max(axis=0), power.sum(axis=0)
        decoded = strongest >= self._capture * (total - strongest + self._noise)
        undecoded = np.where(total >= self._sensitivity, ENERGY, SILENCE)
        return np.where(decoded, power.argmax(axis=0), undecoded)

    def mean_power(self, present: Sequence[str]) -> NDArray[np.float64]:
        """The mean power from each node (a row) at each node and the access point (a column)."""
        geometry = self._geometry
        if geometry.in_use:
            places = np.array([*map(self._place, present), 0j])
            metres = np.maximum(abs(places[:-1, None] - places), 1.0)
            at_1m = _linear(geometry.power_dbm - geometry.loss_at_1m_db)
            power = np.where(np.isnan(metres), 0.0, at_1m * metres**-geometry.exponent)
        else:
            power = np.ones((len(present), len(present) + 1))
        sides = np.array([*(self._side.get(node, -1) for node in present), -1])
        own = sides[:-1, None]
        power[(own != sides) & (own >= 0) & (sides >= 0)] = 0.0
        if self._access_point in present:  # its own frames are no signal to it
            power[present.index(self._access_point), -1] = 0.0
        return power

    def _place(self, node_id: str) -> complex:
        geometry = self._geometry
        if node_id == self._access_point:
            return 0j
        if node_id in geometry.positions:
            return complex(*geometry.positions[node_id])
        if geometry.radius_m is None:
            if node_id not in self._row:
                log.warning("node has no position, and is out of range of all", node=node_id)
            return complex(math.nan)
        area, turn = random_stream(self._seed, node_id, "position").random(2)
        distance = geometry.radius_m * (1 if geometry.placement == "ring" else math.sqrt(area))
        return distance * complex(math.cos(math.tau * turn), math.sin(math.tau * turn))
