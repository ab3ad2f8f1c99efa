"""An outside transmitter that comes and goes: a two-state Markov chain."""

import numpy as np

from channel_emulator.media.settings import InterferenceSettings


class Interferer:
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
