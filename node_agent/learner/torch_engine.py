"""The learning step in torch: any depth, any device, and readable beside the paper."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from kiss_base.errors import InputError
from node_agent.learner.engine import Draws
from node_agent.learner.layout import Floats, dropout_count
from node_agent.learner.network import QNetwork
from node_agent.learner.state import DRAWS, SEED, UPDATES, LearnerState

MAX_ACTIVATIONS = 250_000_000


class TorchEngine:
    releases_gil = False
    name = "torch"

    def __init__(self, state: LearnerState) -> None:
        torch.set_num_threads(1)
        self._state = state
        self._settings = state.settings
        self._device = _open_device(state.settings.device)
        self._q_network: Callable[[Tensor, Tensor, Tensor], Tensor]
        if state.model:
            state.model.module.to(self._device)
            self._q_network, self._dropout_count = state.model, 0
        else:
            _check_size(state)
            self._q_network = QNetwork(state.network, state.inputs)
            self._dropout_count = dropout_count(state.network)
        self._total_loss = 0.0

    def store(self, features: Sequence[float], action: int, reward: float, usable: bool) -> None:
        self._state.replay.append(features, action, reward, usable)

    def q_values(self) -> tuple[float, float]:
        rng = self._next_stream()
        noise, dropout = self._noise(rng, 1)[0], self._dropout(rng, 1)
        with torch.inference_mode():
            weights = self._sample(self._tensor(self._state.posterior), noise)
            history = self._tensor(self._state.replay.history()[None])
            tx, sense = self._q_network(weights, history, self._tensor(dropout))[0].tolist()
        return tx, sense

    def train(self, updates: int) -> int:
        batch_size = self._settings.batch_size
        for done in range(updates):
            rng = self._next_stream()
            draws = Draws(
                self._noise(rng, 2),
                self._dropout(rng, 3, batch_size),
                self._state.replay.sample_ages(batch_size, rng),
            )
            if not self.update(draws):
                return done
        return updates

    def take_loss(self) -> float:
        total, self._total_loss = self._total_loss, 0.0
        return total

    def update(self, draws: Draws) -> bool:
        """One update. False, with nothing changed, if the gradient is not finite."""
        state, settings = self._state, self._settings
        arrays = (state.posterior, state.target, state.first_moment, state.second_moment)
        tensors = posterior, target, first_moment, second_moment = [*map(self._tensor, arrays)]

        learned = posterior.detach().requires_grad_()
        td_loss, weighted_kl = self._losses(learned, target, draws)
        (gradient,) = torch.autograd.grad(td_loss + weighted_kl, learned)
        norm = float(gradient.norm())
        if not math.isfinite(norm):
            return False
        gradient *= settings.clip_norm / max(norm, settings.clip_norm)

        done = int(state.counters[UPDATES])
        first_moment.lerp_(gradient, 1 - settings.adam_beta1)
        second_moment.lerp_(gradient.square(), 1 - settings.adam_beta2)
        spread = (second_moment / (1 - settings.adam_beta2 ** (done + 1))).sqrt()
        step = self._learning_rate(done) / (1 - settings.adam_beta1 ** (done + 1))
        posterior.addcdiv_(first_moment, spread + settings.adam_epsilon, value=-step)
        target.lerp_(posterior, settings.tau)
        state.counters[UPDATES] += 1
        self._total_loss += td_loss.item()

        if self._device.type != "cpu":
            for array, tensor in zip(arrays, tensors, strict=True):
                torch.from_numpy(array).copy_(tensor)
        return True

    def _losses(self, posterior: Tensor, target: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        settings, q_network = self._settings, self._q_network
        histories, actions, rewards, next_histories = (
            torch.from_numpy(part).to(self._device) for part in self._state.replay.batch(draws.ages)
        )
        dropout = self._tensor(draws.dropout)
        weights = self._sample(posterior, draws.noise[0])
        with torch.no_grad():
            best = q_network(weights, next_histories, dropout[0]).argmax(dim=1, keepdim=True)
            next_q = q_network(self._sample(target, draws.noise[1]), next_histories, dropout[1])
            td_target = rewards + settings.gamma * next_q.gather(1, best)[:, 0]
        q = q_network(weights, histories, dropout[2]).gather(1, actions[:, None])[:, 0]
        td_loss: Tensor = 0.5 * (q - td_target).square().mean()
        # log posterior(weights) - log prior(weights), less the terms that have no gradient.
        kl = (0.5 * (weights / settings.prior_std).square() - posterior[1]).sum()
        return td_loss, settings.kl_weight / settings.replay_size * kl

    def _learning_rate(self, done: int) -> float:
        settings = self._settings
        left = (1 + math.cos(math.pi * min(done / settings.decay_updates, 1))) / 2
        return left * settings.learning_rate + (1 - left) * settings.final_learning_rate

    def _sample(self, posterior: Tensor, noise: Floats) -> Tensor:
        return posterior[0] + posterior[1].exp() * self._tensor(noise)

    def _tensor(self, array: Floats) -> Tensor:
        """On the CPU, a view of the array."""
        return torch.from_numpy(array).to(self._device)

    def _next_stream(self) -> np.random.Generator:
        counters = self._state.counters
        rng = np.random.default_rng([int(counters[SEED]), int(counters[DRAWS])])
        counters[DRAWS] += 1
        return rng

    def _noise(self, rng: np.random.Generator, networks: int) -> Floats:
        return rng.standard_normal((networks, self._state.posterior.shape[1]), np.float32)

    def _dropout(self, rng: np.random.Generator, *shape: int) -> Floats:
        network = self._state.network
        kept = rng.random((*shape, self._dropout_count), np.float32) >= network.dropout
        return kept * np.float32(1 / (1 - network.dropout))


def _check_size(state: LearnerState) -> None:
    network = state.network
    tokens = network.history + 1
    per_token = network.width + (network.layers - 1) * (
        network.width + network.feedforward + network.heads * tokens
    )
    activations = state.settings.batch_size * tokens * per_token
    if activations > MAX_ACTIVATIONS:
        raise InputError(
            f"this network and learner.batch_size need {activations:,} values a pass;"
            f" the torch engine's limit is {MAX_ACTIVATIONS:,}"
        )


def _open_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # each backend has its own
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"learner.device {name!r} cannot be used: {reason}") from None
    return device
