"""Any channel but the ideal one. Each node's feedback is what it would hear where it stands."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from channel_emulator.media.base import Resolution
from channel_emulator.media.propagation import ENERGY, SILENCE, Propagation
from channel_emulator.media.settings import ChannelSettings, InterferenceSettings
from channel_emulator.record import Outcome
from kiss_base.seeds import random_stream
from slot_protocol import Act, Feedback, Result


class Interferer:
    """An outside transmitter that comes and goes: a two-state Markov chain."""

    def __init__(self, settings: InterferenceSettings, rng: np.random.Generator) -> None:
        self._rng = rng
        stops = 1 / settings.burst_slots
        self._stays_on = 1 - stops
        self._comes_on = stops * settings.duty / (1 - settings.duty)
        self._chance = settings.duty  # so the chain starts in its steady state

    def next_slot(self) -> bool:
        """Whether it is on."""
        on = self._rng.random() < self._chance
        self._chance = self._stays_on if on else self._comes_on
        return on


class ImpairedMedium:
    """Each impairment has its own random stream, so turning one on leaves the others' draws."""

    def __init__(self, settings: ChannelSettings, seed: int) -> None:
        self.feedback_delay = settings.feedback_delay
        self._settings = settings
        self._propagation = Propagation(settings, seed)
        self._interferer = Interferer(
            settings.interference, random_stream(seed, "channel", "interference")
        )
        self._frame_loss = random_stream(seed, "channel", "frame loss")
        self._ack_loss = random_stream(seed, "channel", "ack loss")
        self._sensing = random_stream(seed, "channel", "sensing")

    def resolve(
        self, slot: int, transmissions: Mapping[str, Act], present: Sequence[str]
    ) -> Resolution:
        senders = list(transmissions)
        heard = self._hear(senders, present)
        at_access_point = int(heard[-1])
        at_nodes: list[int] = self._misjudge(heard[:-1]).tolist()
        resident = self._settings.access_point
        if resident and resident in transmissions:  # one radio cannot both send and receive
            at_access_point = senders.index(resident) if at_access_point == SILENCE else ENERGY
        elif resident and resident in present:
            at_nodes[present.index(resident)] = at_access_point
        for sender in senders:
            at_nodes[present.index(sender)] = SILENCE

        feedback = {SILENCE: Feedback(slot, Result.IDLE), ENERGY: Feedback(slot, Result.COLLISION)}
        for index in set(at_nodes).difference(feedback):
            feedback[index] = Feedback(slot, Result.SUCCESS, transmissions[senders[index]].frame)
        particular = dict(zip(present, map(feedback.__getitem__, at_nodes), strict=True))
        particular.update(dict.fromkeys(senders, Feedback(slot, Result.NO_ACK)))

        overheard = [senders[index] for index in feedback if index >= 0]
        heard_by_nodes = partial(
            Resolution, usual=feedback[SILENCE], particular=particular, overheard=overheard
        )
        if at_access_point < 0:
            outcome = Outcome.IDLE if at_access_point == SILENCE else Outcome.COLLISION
            return heard_by_nodes(outcome, ())
        winner = senders[at_access_point]
        if self._ack_loss.random() < self._settings.ack_loss and winner != resident:
            return heard_by_nodes(Outcome.SUCCESS, (winner,), unacknowledged=(winner,))
        particular[winner] = Feedback(slot, Result.ACK)
        return heard_by_nodes(Outcome.SUCCESS, (winner,))

    def _hear(self, senders: Sequence[str], present: Sequence[str]) -> NDArray[np.intp]:
        if self._interferer.next_slot():
            return np.full(len(present) + 1, ENERGY)
        heard = self._propagation.hear(senders, present)
        if senders and self._settings.frame_loss:
            lost = self._frame_loss.random(len(heard)) < self._settings.frame_loss
            heard[lost & (heard >= 0)] = ENERGY
        return heard

    def _misjudge(self, heard: NDArray[np.intp]) -> NDArray[np.intp]:
        settings = self._settings
        if not (settings.false_alarm or settings.missed_detection):
            return heard
        draws = self._sensing.random(len(heard))
        if_idle = np.where(draws < settings.false_alarm, ENERGY, SILENCE)
        if_busy = np.where(draws < settings.missed_detection, SILENCE, heard)
        return np.where(heard == SILENCE, if_idle, if_busy)
