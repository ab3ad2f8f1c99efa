"""Learners of awkward shapes, with replay filled. Free of torch, so that sanitizers can run it."""

import numpy as np

from node_agent.learner import LITE, LearnerSettings, NetworkSettings
from node_agent.learner.state import LearnerState


def shape(history, width, heads, feedforward, batch_size, **network):
    sizes = {"history": history, "width": width, "heads": heads, "feedforward": feedforward}
    return {"network": sizes | network, "learner": {"batch_size": batch_size}}


SHAPES = {
    "lite": LITE,
    "paper": {"network": {}, "learner": {}},
    "smallest": shape(1, 3, 1, 1, 1),
    "odd": shape(3, 15, 3, 7, 5),
    "just-over": shape(11, 17, 1, 33, 33),
    "long": shape(40, 24, 4, 19, 70, dropout=0.5),
    "narrow-heads": shape(2, 6, 6, 50, 31, dropout=0.0, norm_epsilon=0.01),
    "wide": shape(4, 100, 5, 9, 17),
    "no-discount": shape(1, 16, 2, 32, 40) | {"learner": {"batch_size": 40, "gamma": 0.0}},
    **{f"{count}-features": shape(3, 12, 2, 9, 19) | {"inputs": count} for count in (1, 10, 32)},
}


def filled_state(case, slots=260, seed=0, **learner):
    """By default the ring has wrapped, some slots were missed, and the target has drifted."""
    rng = np.random.default_rng(seed)
    settings = LearnerSettings(**{"replay_size": 200} | case["learner"] | learner)
    state = LearnerState(NetworkSettings(**case["network"]), settings, rng, case.get("inputs", 5))
    for array in (state.posterior, state.target):
        array += 0.05 * rng.standard_normal(array.shape, np.float32)
    for slot in range(slots):
        observation = rng.integers([0, -1, 0, 0, 0], [2, 2, 9, 60, 2]).tolist()
        features = rng.normal(size=state.inputs) if "inputs" in case else observation
        state.replay.append(features, observation[4], rng.uniform(-1, 1), slot % 7 != 3)
    return state


def learned_bytes(state):
    arrays = (state.posterior, state.target, state.first_moment, state.second_moment)
    return b"".join(array.tobytes() for array in arrays)


def move_arrays(state, offset):
    """Give each array an allocation that it starts `offset` floats into, and ends with."""

    def moved(array):
        room = np.empty(offset + array.size, np.float32)
        room[offset:] = array.ravel()
        return room[offset:].reshape(array.shape)

    for name in ("posterior", "target", "first_moment", "second_moment", "std"):
        setattr(state, name, moved(getattr(state, name)))
    state.replay.rows = moved(state.replay.rows)
    return state
