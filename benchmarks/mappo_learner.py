"""TorchRL's MAPPO on the PettingZoo environment: one shared actor, and a central critic."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torch.distributions import Categorical
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives.multiagent import MAPPOLoss

from kiss_base.logs import log
from kiss_lab import summarise
from kiss_lab.pettingzoo_env import PaddedEnv, parallel_env
from kiss_lab.summary import Summary
from node_agent.formulations.observation import PAPER_FEATURES

EPISODE = 2000  # slots, which is long enough for a schedule to form
BATCH = 250  # slots collected between two rounds of updates
EPOCHS = 4  # passes over each batch
MINIBATCHES = 2  # updates in each pass
LEARNING_RATE = 1e-2  # at first; it falls to 0 in a straight line
GAMMA = 0.5  # the discount, which is low because an action shows its worth at once
LAMBDA = 0.8  # of generalised advantage estimation
HIDDEN = [32, 32]  # the widths of the layers of both networks

# The wrapper stacks the agents node_0, node_1, ... into a group called "node".
OBSERVATION, ACTION = ("node", "observation"), ("node", "action")
LOGITS, VALUE = ("node", "logits"), ("node", "state_value")


def compress(values: Tensor) -> Tensor:
    """The environment does not scale its counts, and they can reach thousands."""
    return values.sign() * values.abs().log1p()


def encode(observation: Tensor) -> Tensor:
    """The paper's two counts also go in one-hot, so that a node can act on an exact count."""
    parts = [compress(observation)]
    if observation.shape[-1] == len(PAPER_FEATURES):
        for column, classes in ((2, 9), (3, 32)):  # retries; idle count or urgency
            count = observation[..., column].long().clamp(max=classes - 1)
            parts.append(nn.functional.one_hot(count, classes))
    return torch.cat(parts, dim=-1)


class Actor(nn.Module):
    """Each node's logits, from that node's observation alone."""

    def __init__(self) -> None:
        super().__init__()
        self.layers: nn.Module = MLP(out_features=2, num_cells=HIDDEN)

    def forward(self, observation: Tensor) -> Any:
        return self.layers(encode(observation))


class Critic(nn.Module):
    """Each node's value, from its own observation and the state of the whole network."""

    def __init__(self) -> None:
        super().__init__()
        self.layers: nn.Module = MLP(out_features=1, num_cells=HIDDEN)

    def forward(self, observation: Tensor, state: Tensor) -> Any:
        for_each_node = compress(state).unsqueeze(-2).expand(*observation.shape[:-1], -1)
        return self.layers(torch.cat([encode(observation), for_each_node], dim=-1))


def wrap(settings: Mapping[str, Any], seed: int) -> PettingZooWrapper:
    with warnings.catch_warnings():
        # It warns of every PettingZoo release but 1.24.3.
        warnings.filterwarnings("ignore", "PettingZoo in TorchRL is tested")
        return PettingZooWrapper(PaddedEnv(parallel_env(settings)), return_state=True, seed=seed)


def train(settings: Mapping[str, Any], slots: int, seed: int) -> Actor:
    """Learn from `slots` slots, a multiple of BATCH. Each node has its formulation's reward."""
    torch.manual_seed(seed)
    env, actor = wrap({**settings, "slots": EPISODE}, seed), Actor()
    policy = ProbabilisticActor(
        TensorDictModule(actor, in_keys=[OBSERVATION], out_keys=[LOGITS]),
        in_keys=[LOGITS],
        out_keys=[ACTION],
        distribution_class=Categorical,
        return_log_prob=True,
    )
    critic = TensorDictModule(Critic(), in_keys=[OBSERVATION, "state"], out_keys=[VALUE])
    critic(policy(env.reset()))  # the first call sizes the input layers

    loss = MAPPOLoss(policy, critic, functional=False)
    loss.set_keys(action=ACTION, reward=env.reward_key, value=VALUE)
    loss.make_value_estimator(gamma=GAMMA, lmbda=LAMBDA)
    optimizer = torch.optim.Adam(loss.parameters(), LEARNING_RATE)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, total_iters=slots // BATCH)

    collector = Collector(
        env,
        policy,
        frames_per_batch=BATCH,
        total_frames=slots,
        auto_register_policy_transforms=False,
    )
    for number, batch in enumerate(collector, start=1):
        with torch.no_grad():
            loss.value_estimator(batch)
        for _ in range(EPOCHS):
            for rows in torch.randperm(BATCH).chunk(MINIBATCHES):
                terms = loss(batch[rows])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                optimizer.step()
        decay.step()
        if number * BATCH % EPISODE == 0:
            delivered = batch["next", "node", "info", "delivered"].sum().item()
            log.info("training", slots=number * BATCH, throughput=delivered / BATCH)
    collector.shutdown()
    return actor


@torch.no_grad()
def play(actor: Actor, settings: Mapping[str, Any], seed: int, out: Path) -> Summary:
    """One episode with no critic and no learning, kept as a run folder in `out`."""
    torch.manual_seed(seed)
    env = parallel_env(settings)
    observations, _ = env.reset(seed, options={"out": out})
    while env.agents:
        logits = actor(torch.from_numpy(np.stack([observations[agent] for agent in env.agents])))
        # Nodes start alike and share the actor. With its likeliest action they would stay alike.
        actions = torch.multinomial(logits.softmax(dim=-1), 1).numpy()
        observations, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
    return summarise(out)
