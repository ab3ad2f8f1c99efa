"""A user's torch module in the transformer's place, as a function of one flat vector of weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError
from node_agent.learner.layout import ACTIONS, Floats
from node_agent.learner.settings import MAX_BLOCK_WEIGHTS, MODELS, NetworkSettings

_TRIAL_BATCH = 3


class OwnModel:
    """Making one runs the user's code, so `settings` must be the user's and never a file's.

    Only the weights are saved. All else in the module comes from one fixed seed, and so is the
    same in every node, after resuming, and in an export.
    """

    def __init__(self, settings: NetworkSettings, inputs: int) -> None:
        self.settings, self.inputs = settings, inputs
        self._class = MODELS.load(settings.model, torch.nn.Module)
        with self.blamed(f"cannot be made as {self._class.__name__}(features, settings)"):
            self.module = self._build(seed=0)
            self.shapes = {name: list(each.shape) for name, each in _learned(self.module).items()}
        self._sizes = [each.numel() for each in _learned(self.module).values()]
        with self.blamed(f"fails on histories of shape (batch, {settings.history}, {inputs})"):
            fault = self._fault_in_weights() or self._fault_in_answers()
        if fault:
            raise InputError(f"network.model {settings.model} {fault}")

    def __call__(self, weights: Tensor, histories: Tensor, dropout: Tensor | None = None) -> Tensor:
        """As `QNetwork.forward`. There is no dropout."""
        parts = zip(self.shapes.items(), torch.split(weights, self._sizes), strict=True)
        named = {name: part.reshape(shape) for (name, shape), part in parts}
        q_values: Tensor = functional_call(self.module, named, (histories,))
        return q_values

    def initial_mean(self, rng: np.random.Generator) -> Floats:
        """The module's own initialisation, under a seed of the node's."""
        return _flat(self._build(int(rng.integers(2**63)))).numpy()

    def trial_histories(self, batch: int = _TRIAL_BATCH) -> Floats:
        shape = (batch, self.settings.history, self.inputs)
        return np.random.default_rng(0).integers(2, size=shape).astype(np.float32)

    @contextmanager
    def blamed(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the user's code can raise anything
            cause = describe_exception(error)
            raise InputError(f"network.model {self.settings.model} {what}: {cause}") from error

    def _build(self, seed: int) -> torch.nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            module: torch.nn.Module = self._class(self.inputs, self.settings)
        return module

    def _fault_in_weights(self) -> str | None:
        if not 0 < (count := sum(self._sizes)) <= MAX_BLOCK_WEIGHTS:
            return f"has {count:,} weights to learn, and needs from 1 to {MAX_BLOCK_WEIGHTS:,}"
        for name, weights in _learned(self.module).items():
            if weights.dtype != torch.float32 or not weights.is_cpu:
                return f"must make {name} float32 on the CPU; learner.device moves it"
        return None

    def _fault_in_answers(self) -> str | None:
        """What would spoil learning, a seed's trace or an exact resume, and raise no error."""
        histories = torch.from_numpy(self.trial_histories())
        weights = _flat(self.module).requires_grad_()
        buffers, generator = [each.clone() for each in self.module.buffers()], torch.get_rng_state()
        q_values: object = self(weights, histories)
        if not isinstance(q_values, Tensor):
            return f"returns a {type(q_values).__name__}, not a tensor of shape (batch, {ACTIONS})"
        if q_values.shape != (_TRIAL_BATCH, ACTIONS):
            return (
                f"returns the shape {tuple(q_values.shape)} for a batch of {_TRIAL_BATCH}, and not "
                f"(batch, {ACTIONS}): the Q-values of transmitting and of sensing"
            )
        if q_values.dtype != torch.float32 or not q_values.isfinite().all():
            return "returns Q-values that are not finite float32 numbers"
        if not q_values.requires_grad:
            return "returns Q-values that have no gradient, so it cannot learn"
        torch.autograd.grad(q_values.sum(), weights)
        if not torch.equal(generator, torch.get_rng_state()):
            return "draws random numbers, as dropout does; only the learner may, for the weights"
        if not (
            all(map(torch.equal, buffers, self.module.buffers()))
            and _agree(self(weights, histories), q_values)
        ):
            return "changes from call to call, as batch norm does; only its weights are saved"
        if not _agree(self(weights, histories[-1:]), q_values[-1:]):
            return (
                "gives a history other Q-values alone than in a batch; does a layer need "
                "batch_first=True, or does squeeze() drop a batch of one?"
            )
        if not _agree(self._build(seed=0)(histories), q_values):
            return "starts differently under the same seed; use only torch's random numbers"
        return None


def _learned(module: torch.nn.Module) -> dict[str, Tensor]:
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def _flat(module: torch.nn.Module) -> Tensor:
    return torch.cat([each.detach().flatten() for each in _learned(module).values()])


def _agree(some: Tensor, others: Tensor) -> bool:
    return some.shape == others.shape and torch.allclose(some, others, rtol=1e-4, atol=1e-5)
