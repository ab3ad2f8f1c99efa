"""The paper's learner with no shortcut, in double precision, from torch's own parts."""

import torch
from torch.distributions import Normal
from torch.nn import functional

from node_agent.learner.layout import layout


def double(array):
    return torch.tensor(array, dtype=torch.float64)


def q_values(network, weights, histories, dropout):
    """Every token goes through every part of every layer."""
    spans = layout(network, histories.shape[-1])
    w = {name: weights[span.where].reshape(span.shape) for name, span in spans.items()}
    batch, width, hidden = len(histories), network.width, network.feedforward
    tokens = network.history + 1
    unused = torch.ones(batch, tokens - 1, hidden + width)
    factors = torch.cat([dropout.reshape(batch, -1, hidden + width), unused], 1).split(tokens, 1)

    def norm(x, name):
        return functional.layer_norm(x, (width,), w[name], eps=network.norm_epsilon)

    x = torch.cat([w["class_token"].expand(batch, 1, width), histories @ w["embedding"]], 1)
    x = x + w["positions"]
    for n in range(network.layers):
        normed = norm(x, f"{n}.attention_norm")
        heads = [
            (normed @ w[f"{n}.{name}"].T).reshape(batch, tokens, network.heads, -1).transpose(1, 2)
            for name in ("query", "key", "value")
        ]
        attended = functional.scaled_dot_product_attention(*heads)
        x = x + attended.transpose(1, 2).reshape(x.shape) @ w[f"{n}.output"]
        units = norm(x, f"{n}.feedforward_norm") @ w[f"{n}.expand"].T
        units = functional.gelu(units, approximate="tanh") * factors[n][..., :hidden]
        x = x + units @ w[f"{n}.contract"] * factors[n][..., hidden:]
    return norm(x, "final_norm")[:, 0] @ w["head"].T


def sample(posterior, noise):
    return posterior[0] + posterior[1].exp() * double(noise)


class UnfoldedLearner:
    def __init__(self, state):
        self.network, self.settings, self.replay = state.network, state.settings, state.replay
        self.posterior = double(state.posterior).requires_grad_()
        self.target = double(state.target)
        settings = self.settings
        self.adam = torch.optim.Adam(
            [self.posterior],
            settings.learning_rate,
            (settings.adam_beta1, settings.adam_beta2),
            settings.adam_epsilon,
        )
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            self.adam, settings.decay_updates, settings.final_learning_rate
        )

    def act(self, noise, dropout):
        weights = sample(self.posterior.detach(), noise)
        history = double(self.replay.history()[None])
        return q_values(self.network, weights, history, double(dropout[None]))[0].numpy()

    def gradient(self, draws):
        network, settings = self.network, self.settings
        batch, dropout = self.replay.batch(draws.ages), double(draws.dropout)
        each, after = torch.arange(settings.batch_size), double(batch.next_histories)
        weights = sample(self.posterior, draws.noise[0])
        best = q_values(network, weights, after, dropout[0]).argmax(1)
        next_q = q_values(network, sample(self.target, draws.noise[1]), after, dropout[1])
        td_target = double(batch.rewards) + settings.gamma * next_q[each, best]
        q = q_values(network, weights, double(batch.histories), dropout[2])[each, batch.actions]
        posterior = Normal(self.posterior[0], self.posterior[1].exp())
        kl = (posterior.log_prob(weights) - Normal(0, settings.prior_std).log_prob(weights)).sum()
        loss = functional.mse_loss(q, td_target) / 2
        self.adam.zero_grad()
        (loss + settings.kl_weight * kl / settings.replay_size).backward()
        return self.posterior.grad.numpy()

    def update(self, draws):
        self.gradient(draws)
        torch.nn.utils.clip_grad_norm_(self.posterior, self.settings.clip_norm)
        self.adam.step()
        if self.schedule.last_epoch < self.settings.decay_updates:
            self.schedule.step()
        tau = self.settings.tau
        self.target = tau * self.posterior.detach() + (1 - tau) * self.target
