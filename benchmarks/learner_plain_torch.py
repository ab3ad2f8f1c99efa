"""The baseline: the same learner as one would first write it, from torch's stock modules."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.func import functional_call

from node_agent.learner import LearnerSettings, NetworkSettings
from node_agent.learner.layout import ACTIONS, PAPER_INPUTS

Tensors = Mapping[str, Tensor]


class PlainNetwork(nn.Module):
    def __init__(self, settings: NetworkSettings) -> None:
        super().__init__()
        width = settings.width
        self.embedding = nn.Linear(PAPER_INPUTS, width, bias=False)
        self.class_token = nn.Parameter(0.1 * torch.randn(1, 1, width))
        self.positions = nn.Parameter(0.1 * torch.randn(settings.history + 1, width))
        self.block = nn.TransformerEncoderLayer(
            width,
            settings.heads,
            settings.feedforward,
            dropout=0,
            activation=nn.GELU("tanh"),
            layer_norm_eps=settings.norm_epsilon,
            batch_first=True,
            norm_first=True,
            bias=False,
        )
        # Only the feed-forward part has dropout.
        self.block.dropout.p = self.block.dropout2.p = settings.dropout
        self.norm = nn.LayerNorm(width, settings.norm_epsilon, bias=False)
        self.head = nn.Linear(width, ACTIONS, bias=False)

    def forward(self, histories: Tensor) -> Tensor:
        class_token = self.class_token.expand(len(histories), -1, -1)
        tokens = torch.cat([class_token, self.embedding(histories)], dim=1) + self.positions
        q: Tensor = self.head(self.norm(self.block(tokens)[:, 0]))
        return q


class PlainLearner:
    """Its replay is full of random transitions."""

    def __init__(self, network: NetworkSettings, settings: LearnerSettings) -> None:
        torch.manual_seed(0)
        self.settings = settings
        self.network = PlainNetwork(network)
        self.mean = dict(self.network.named_parameters())
        self.log_std = {
            name: (
                settings.initial_std_ratio * mean.detach().abs().clamp(settings.initial_std_floor)
            )
            .log()
            .requires_grad_()
            for name, mean in self.mean.items()
        }
        self.target_mean, self.target_log_std = (
            {name: tensor.detach().clone() for name, tensor in part.items()}
            for part in (self.mean, self.log_std)
        )
        self.learned = [*self.mean.values(), *self.log_std.values()]
        self.target = [*self.target_mean.values(), *self.target_log_std.values()]
        betas = (settings.adam_beta1, settings.adam_beta2)
        self.adam = torch.optim.Adam(self.learned, settings.learning_rate, betas)
        self.windows = torch.randn(settings.replay_size, network.history + 1, PAPER_INPUTS)
        self.actions = torch.randint(ACTIONS, (settings.replay_size, 1))
        self.rewards = torch.randn(settings.replay_size, 1)

    def slot(self) -> None:
        with torch.no_grad():
            self._q(_sample(self.mean, self.log_std), self.windows[:1, 1:]).argmax().item()
        for _ in range(self.settings.updates):
            self._update()

    def _q(self, weights: Tensors, histories: Tensor) -> Tensor:
        q: Tensor = functional_call(self.network, dict(weights), histories)
        return q

    def _update(self) -> None:
        settings = self.settings
        picked = torch.randint(settings.replay_size, (settings.batch_size,))
        windows = self.windows[picked]
        weights = _sample(self.mean, self.log_std)
        with torch.no_grad():
            best = self._q(weights, windows[:, 1:]).argmax(dim=1, keepdim=True)
            next_q = self._q(_sample(self.target_mean, self.target_log_std), windows[:, 1:])
            td_target = self.rewards[picked] + settings.gamma * next_q.gather(1, best)
        q = self._q(weights, windows[:, :-1]).gather(1, self.actions[picked])
        prior = Normal(0.0, settings.prior_std)
        kl = sum(
            (
                Normal(self.mean[name], self.log_std[name].exp()).log_prob(w) - prior.log_prob(w)  # type: ignore[no-untyped-call]
            ).sum()
            for name, w in weights.items()
        )
        loss = (q - td_target).square().mean() / 2 + settings.kl_weight / settings.replay_size * kl
        self.adam.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(self.learned, settings.clip_norm)
        self.adam.step()
        with torch.no_grad():
            for target, learned in zip(self.target, self.learned, strict=True):
                target.lerp_(learned, settings.tau)


def _sample(mean: Tensors, log_std: Tensors) -> Tensors:
    return {name: m + log_std[name].exp() * torch.randn_like(m) for name, m in mean.items()}
