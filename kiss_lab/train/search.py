"""An evolution strategy with mirrored pairs and Adam. A generation depends only on its number."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from kiss_base.seeds import random_stream
from kiss_lab.train.network import CANDIDATES, Network
from kiss_lab.train.score import Doubles, score
from node_agent.methods.robust.weights import AVERAGES, COUNT, Floats, split

DrawNetwork = Callable[[Generator, int], Network]

NETWORKS = 32  # in a generation, each with its own pairs of candidates
# Steps shrink to almost nothing over a round. A search from scratch that is longer than this
# refines its weights in a second round, as a search for a site does in its only one.
FIRST_ROUND = 5000
FAIRNESS_POWER = 3.0
_PAIRS = CANDIDATES // 2
_SIGMA, _STEP = 0.09, 0.03
# How far each part moves, relative to the others.
_SCALES = {"cell_rate": 2, "cell_target": 2, "span": 2, "hidden": 0.7, "direct": 1.5, "output": 1.5}


def first_guess(seed: int) -> Floats:
    """A node that keeps a phase through one failure, and now and then tries a quiet one.

    From weights that are all random, no candidate delivers anything, and so none is better.
    """
    vector = np.zeros(COUNT, np.float32)
    parts = split(vector)
    # The rows are the events: idle, success, collision, ACK, no ACK, and unused. The columns
    # start as "mine", "busy", "just failed", "failed once", "collision", and "retrying".
    rates: list[list[float]] = [
        [2, 0, -2, -3, 0, -4],
        [2, 1, -2, -3, 0, -4],
        [2, -1, -2, -3, 0, -4],
        [3, 1, 0, 1, 0, 3],
        [-2, -1, -0.5, 1, 0, -1],
        [-1, 0, -2, -3, 0, 3],
    ]
    parts["cell_rate"][:] = rates
    parts["cell_target"][:] = [
        [-5, -4, -3, -3, -3, -3],
        [-5, 4, 0, -3, -3, -3],
        [-5, 0, 0, -3, 3, -3],
        [5, -4, -3, -3, -3, -3],
        [-5, 0, 3, 3, 3, 3],
        [-5, -4, -3, -3, -3, -3],
    ]
    parts["span"][:] = [-2.5] * 10 + [0, -4, -1, 0]
    parts["hidden"][:] = random_stream(seed, "train", "start").normal(
        0, 0.25, parts["hidden"].shape
    )
    parts["output"][..., -1] = [[0, 0, -5, 0, 0, 0, 6], [0, -4, -1, -1, -1, -1, -2]]
    parts["direct"][1, AVERAGES - 1] = 1.7  # a node that seldom has a frame sends it at once
    return vector


def _zeros() -> Doubles:
    return np.zeros(COUNT)


@dataclass
class Search:
    """All that is needed to go on exactly."""

    vector: Floats
    generations: int
    seed: int
    from_scratch: bool
    first_moment: Doubles = field(default_factory=_zeros)
    second_moment: Doubles = field(default_factory=_zeros)
    scores: list[float] = field(default_factory=list)  # the mean of each generation so far

    def advance(self, draw: DrawNetwork, pool: Executor) -> None:
        generation = len(self.scores) + 1
        first = min(self.generations, FIRST_ROUND) if self.from_scratch else 0
        refining = generation > first
        steps = generation - first if refining else generation  # of this round
        progress = steps / (self.generations - first if refining else first)
        if steps == 1:
            self.first_moment, self.second_moment = _zeros(), _zeros()
        # Fairness from the start makes a timid node, and none at all shuts newcomers out.
        rising = float(np.interp(progress, [0.0, 0.2], [0.5, FAIRNESS_POWER]))
        power = FAIRNESS_POWER if refining else rising
        scale = _zeros().astype(np.float32)
        for name, part in split(scale).items():
            part[:] = _SCALES[name]
        sigma = _SIGMA * (1 - progress / 2) * scale

        def trial(index: int) -> tuple[Doubles, float]:
            rng = random_stream(self.seed, "train", f"{generation}/{index}")
            network = draw(rng, generation * NETWORKS + index)
            noise = rng.standard_normal((_PAIRS, COUNT), np.float32)
            candidates = self.vector + sigma * np.concatenate([noise, -noise])
            counts = network.play(candidates, int(rng.integers(2**63)))
            scores = score(network, counts, power)
            gains = scores[:_PAIRS] - scores[_PAIRS:]
            # A network that tells the candidates far apart counts for more, but not in proportion.
            gains /= (np.sqrt(np.mean(gains**2)) + 0.01) ** 0.6
            shown = score(network, counts, FAIRNESS_POWER).mean()  # comparable over generations
            return (gains[:, None] * noise).mean(axis=0), shown

        gradients, scores = zip(*pool.map(trial, range(NETWORKS)), strict=True)
        gradient = np.mean(gradients, axis=0)
        self.first_moment = 0.9 * self.first_moment + 0.1 * gradient
        self.second_moment = 0.99 * self.second_moment + 0.01 * gradient**2
        mean = self.first_moment / (1 - 0.9**steps)
        spread = np.sqrt(self.second_moment / (1 - 0.99**steps)) + 1e-8
        step = _STEP * (0.03 + 0.97 * (1 - progress)) * (0.7 if refining else 1)
        self.vector = (self.vector + step * scale * mean / spread).astype(np.float32)
        self.scores.append(float(np.mean(scores)))
