"""An exported policy on the fused engine, which is many times quicker than onnxruntime."""

import numpy as np
import onnx

from kiss_base.errors import InputError
from node_agent.exported.runtime import ExportedNetwork
from node_agent.learner.layout import Floats, weight_count
from node_agent.learner.selection import make_engine
from node_agent.learner.settings import LearnerSettings
from node_agent.learner.state import LearnerState
from node_agent.policies.base import Policy, PolicyContext
from node_agent.policies.exported import ExportedPolicy
from node_agent.station import Station
from node_agent.types import SENSE, TX, Action, Observation, Step

_NO_SPREAD = 1e-30  # the engine takes the logarithm of each deviation


class FusedHost(Policy):
    def __init__(self, context: PolicyContext, learned: LearnerState, epsilon: float) -> None:
        super().__init__(context)
        self._engine = make_engine("fused", learned)
        self._epsilon, self._explore_tx = epsilon, learned.settings.explore_tx

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if self.rng.random() < self._epsilon:
            return TX if self.rng.random() < self._explore_tx else SENSE
        tx, sense = self._engine.q_values()
        return TX if tx >= sense else SENSE

    def learn(self, step: Step) -> None:
        self._engine.store(step.observation.features, step.action, 0.0, False)


def weights_in(exported: ExportedNetwork) -> dict[str, Floats]:
    """The network's `mean` and `std`, as far as the file has them."""
    return {
        constant.name: onnx.numpy_helper.to_array(constant)
        for constant in onnx.load_model_from_string(exported.data).graph.initializer
        if constant.name in ("mean", "std") and constant.data_location == onnx.TensorProto.DEFAULT
    }


def use_fused_engine(stations: list[Station], exported: ExportedNetwork) -> None:
    """Give the stations the file's weights. Where that cannot be done, they keep running it."""
    about = exported.description
    network, width = about.network, len(about.features)
    shape = (weight_count(network, width),)
    weights = {name: each for name, each in weights_in(exported).items() if each.shape == shape}
    if "mean" not in weights or network.is_own:
        return
    if "std" not in weights:  # exported with --mean
        network = network.model_copy(update={"dropout": 0.0})
    log_std = np.log(np.maximum(weights.get("std", 0), _NO_SPREAD))
    learner = LearnerSettings(explore_tx=about.explore_tx, batch_size=1, replay_size=2)
    for station in stations:
        assert isinstance(station.policy, ExportedPolicy)
        context = PolicyContext(station.settings, station.policy.rng, about.features)
        learned = LearnerState(network, learner, context.rng, width)
        learned.posterior[0], learned.posterior[1] = weights["mean"], log_std
        try:
            station.policy.host = FusedHost(context, learned, about.epsilon)
        except InputError:  # the engine was not built, or does not run this network
            return
