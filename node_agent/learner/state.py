"""Everything that a learner knows, as numpy arrays on which either engine works in place."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from kiss_base.errors import InputError
from node_agent.learner.arrays import aligned_zeros, saved_count, saved_floats
from node_agent.learner.layout import initial_mean
from node_agent.learner.replay import ACTION, USABLE, ReplayBuffer
from node_agent.learner.settings import LearnerSettings, NetworkSettings

if TYPE_CHECKING:
    from node_agent.learner.own_model import OwnModel

# Places in `LearnerState.counters`. The random numbers of an action or an update are a function
# of (seed, draws) alone, and each moves `draws` on by one.
SEED, DRAWS, UPDATES, STD_UPDATES = range(4)
_SAVED_COUNTERS = ("seed", "draws", "updates")
_STALE = -1


class LearnerState:
    """`posterior`, `target` and Adam's moments are each (2, weights): means, then log stds.

    The fused engine keeps the posterior's standard deviations in `std`, and in STD_UPDATES the
    count of updates at which it worked them out. So once an engine has run, only an update or
    `restore` may change the log stds.
    """

    def __init__(
        self,
        network: NetworkSettings,
        settings: LearnerSettings,
        rng: np.random.Generator,
        inputs: int,
        model: "OwnModel | None" = None,
    ) -> None:
        self.network = network
        self.settings = settings
        self.inputs = inputs
        self.model = model
        mean = model.initial_mean(rng) if model else initial_mean(network, inputs, rng)
        # In double precision, as numpy's single-precision logarithm differs between CPUs.
        magnitude = np.maximum(np.abs(mean, dtype=np.float64), settings.initial_std_floor)
        self.posterior, self.target, self.first_moment, self.second_moment = (
            aligned_zeros(2, mean.size) for _ in range(4)
        )
        self.posterior[:] = mean, np.log(settings.initial_std_ratio * magnitude)
        self.target[:] = self.posterior
        self.std = aligned_zeros(mean.size)
        self.counters = np.array([rng.integers(2**63), 0, 0, _STALE], np.int64)
        self.replay = ReplayBuffer(settings.replay_size, network.history, inputs)

    def save(self) -> dict[str, Any]:
        return {
            "mean": self.posterior[0].copy(),
            "log_std": self.posterior[1].copy(),
            "target": self.target.copy(),
            "first_moment": self.first_moment.copy(),
            "second_moment": self.second_moment.copy(),
            "replay": self.replay.save(),
            "network": self._shape(),
            **dict(zip(_SAVED_COUNTERS, self.counters[:STD_UPDATES].tolist(), strict=True)),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take over what `save` returned, or raise InputError and change nothing."""
        self._check_shape(saved.get("network"))
        both = self.posterior.shape
        posterior = [saved_floats(saved, name, both[1:]) for name in ("mean", "log_std")]
        target, first_moment, second_moment = (
            saved_floats(saved, name, both) for name in ("target", "first_moment", "second_moment")
        )
        if (second_moment < 0).any():
            raise InputError("the saved learner's 'second_moment' holds negative values")
        rows = saved_floats(saved, "replay", (None, self.replay.rows.shape[1]))
        if len(rows) < self.network.history or not np.isin(rows[:, [ACTION, USABLE]], (0, 1)).all():
            raise InputError("the saved learner's 'replay' is damaged")
        counters = [saved_count(saved, name) for name in _SAVED_COUNTERS]

        self.posterior[:] = posterior
        self.target[:] = target
        self.first_moment[:] = first_moment
        self.second_moment[:] = second_moment
        self.counters[:] = *counters, _STALE
        self.replay.restore(rows)

    def _shape(self) -> dict[str, Any]:
        if self.model:  # pairs, since their order is that of the weights
            tensors = [[name, shape] for name, shape in self.model.shapes.items()]
            return {"history": self.network.history, "tensors": tensors}
        return self.network.model_dump(
            include={"history", "layers", "width", "heads", "feedforward"}
        )

    def _check_shape(self, saved: object) -> None:
        # The arrays' sizes alone would not show a change in the number of heads.
        if not isinstance(saved, Mapping):
            raise InputError("the saved state is not that of a kiss learner")
        if self.model:
            check_same_tensors(saved, self.model)
        for name, value in self._shape().items():
            if saved.get(name) != value:
                raise InputError(
                    f"the saved learner has network.{name} = {saved.get(name)!r}, not {value};"
                    " use the preset and settings that it was trained with"
                )


def saved_tensors(network: Any) -> dict[str, list[int]]:
    """The shapes of a user's model by name, from the "network" of a saved state."""
    try:
        return {str(name): [*map(int, shape)] for name, shape in network["tensors"]}
    except (KeyError, TypeError, ValueError):
        raise InputError("the saved learner does not list the weights of a network.model") from None


def check_same_tensors(network: object, model: "OwnModel") -> None:
    for old, new in zip_longest(saved_tensors(network).items(), model.shapes.items()):
        if old != new:
            had, has = (f"{each[0]} {each[1]}" if each else "nothing" for each in (old, new))
            raise InputError(
                f"network.model {model.settings.model} has {has} where the saved learner has "
                f"{had}; use the code and settings that it was trained with"
            )
