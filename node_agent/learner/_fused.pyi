import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]

def instruction_sets() -> tuple[str, ...]:
    """Those that this CPU runs, the fastest first."""

class Kernel:
    """Works in place on the arrays that it is given. `written` is `ReplayBuffer.written`."""

    def __init__(
        self,
        *,
        instruction_set: str,
        inputs: int,
        history: int,
        width: int,
        heads: int,
        feedforward: int,
        batch_size: int,
        posterior: _Floats,
        target: _Floats,
        first_moment: _Floats,
        second_moment: _Floats,
        replay: _Floats,
        counters: NDArray[np.int64],
        dropout: float,
        norm_epsilon: float,
        gamma: float,
        tau: float,
        kl_scale: float,
        prior_std: float,
        learning_rate: float,
        final_learning_rate: float,
        decay_updates: float,
        adam_beta1: float,
        adam_beta2: float,
        adam_epsilon: float,
        clip_norm: float,
    ) -> None: ...
    def q_values(self, written: int, /) -> tuple[float, float]: ...
    def train(self, written: int, updates: int, /) -> int: ...
    def peek_draws(
        self,
        written: int,
        noise: _Floats,
        dropout: _Floats,
        action_dropout: _Floats,
        ages: NDArray[np.int64],
        /,
    ) -> None: ...
