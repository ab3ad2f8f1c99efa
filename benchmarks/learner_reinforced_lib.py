"""For each line of input, prints the CPU seconds of a node-slot in Reinforced-lib's DDQN.

The settings are its argument, as JSON. It imports nothing of this project, so that JAX can have
an environment of its own.

The agent does less than ours: no weight noise, no KL term, and two forward passes to an update.
"""

import itertools
import json
import os
import sys
import time
from types import SimpleNamespace

# XLA sizes its thread pools by the CPUs that the process may use.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from reinforced_lib.agents.deep import DDQN

settings = SimpleNamespace(**json.loads(sys.argv[1]))


class QNetwork(nn.Module):  # type: ignore[misc]
    @nn.compact  # type: ignore[untyped-decorator]
    def __call__(self, histories: jax.Array) -> jax.Array:
        def dense(size: int, x: jax.Array) -> jax.Array:
            return nn.Dense(size, use_bias=False)(x)

        def norm(x: jax.Array) -> jax.Array:
            return nn.LayerNorm(use_bias=False)(x)

        def dropout(x: jax.Array) -> jax.Array:
            return nn.Dropout(settings.dropout, deterministic=False)(x)

        width, xavier = settings.width, nn.initializers.xavier_normal()
        x = dense(width, histories.reshape(-1, *histories.shape[-2:]))
        class_token = self.param("class_token", xavier, (1, width))
        x = jnp.concatenate([jnp.broadcast_to(class_token, (len(x), 1, width)), x], axis=1)
        x += self.param("positions", xavier, x.shape[1:])
        x += nn.MultiHeadDotProductAttention(settings.heads, use_bias=False)(norm(x))
        x += dropout(dense(width, dropout(nn.gelu(dense(settings.feedforward, norm(x))))))
        return dense(2, norm(x[:, 0]))


def make_agent(updates: int) -> DDQN:
    rate = optax.cosine_decay_schedule(
        settings.learning_rate,
        settings.decay_updates,
        settings.final_learning_rate / settings.learning_rate,
    )
    return DDQN(
        q_network=QNetwork(),
        obs_space_shape=(settings.history, 5),
        act_space_size=2,
        optimizer=optax.chain(
            optax.clip_by_global_norm(settings.clip_norm),
            optax.adam(rate, settings.adam_beta1, settings.adam_beta2),
        ),
        experience_replay_buffer_size=settings.replay_size,
        experience_replay_batch_size=settings.batch_size,
        experience_replay_steps=updates,
        discount=settings.gamma,
        tau=settings.tau,
    )


def main() -> None:
    agent, filler = make_agent(settings.updates), make_agent(0)
    state = agent.init(jax.random.PRNGKey(0))
    keys = (jax.random.fold_in(jax.random.PRNGKey(1), slot) for slot in itertools.count())

    def slot(learner: DDQN) -> float:
        nonlocal state
        key = next(keys)
        history = jax.random.normal(key, (settings.history, 5))
        start = time.process_time()
        action = agent.sample(state, key, history)
        state = jax.block_until_ready(learner.update(state, key, history, action, 0.5, False))
        return time.process_time() - start

    for _ in range(settings.batch_size):
        slot(filler)
    for rounds, _ in enumerate(sys.stdin, 1):
        slot(agent)  # compiles, and later fills the caches again
        seconds = slot(agent)
        done = int(state.opt_state[1][0].count)
        if done != 2 * rounds * settings.updates:
            sys.exit(f"Reinforced-lib ran {done} updates, so a timed slot was not a learning one")
        print(seconds, flush=True)


if __name__ == "__main__":
    main()
