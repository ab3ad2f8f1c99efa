"""Both engines against autograd on the unfolded network, given the same random numbers."""

import numpy as np
import pytest
import torch

from node_agent.learner.engine import Draws
from node_agent.learner.layout import dropout_count, layout
from node_agent.learner.network import QNetwork
from node_agent.learner.torch_engine import TorchEngine
from tests.node_agent.learner import unfolded
from tests.node_agent.learner.cases import SHAPES, filled_state, shape
from tests.node_agent.learner.peeking import peek_action, peek_update
from tests.node_agent.learner.unfolded import UnfoldedLearner

try:
    from node_agent.learner._fused import instruction_sets
    from node_agent.learner.fused_engine import FusedEngine
except ImportError:
    instruction_sets = tuple

torch.set_num_threads(1)

ANY_DEPTH = SHAPES | {"deep": shape(3, 12, 2, 10, 6, layers=3)}
FUSED = [(engine, name) for engine in instruction_sets() for name in SHAPES]
EVERY = FUSED + [("torch", name) for name in ANY_DEPTH]


def random_draws(state, seed=0):
    rng, batch = np.random.default_rng(seed), state.settings.batch_size
    return Draws(
        rng.standard_normal(state.posterior.shape, np.float32),
        rng.choice(np.float32([0, 1.5, 1.5]), (3, batch, dropout_count(state.network))),
        state.replay.sample_ages(batch, rng),
    )


def make_state(engine, name, **learner):
    instruction_set = "auto" if engine == "torch" else engine
    return filled_state(ANY_DEPTH[name], instruction_set=instruction_set, **learner)


def update(engine, state, seed=0):
    """Run one update, and return the random numbers that it used."""
    if engine == "torch":
        draws = random_draws(state, seed)
        assert TorchEngine(state).update(draws)
    else:
        draws = peek_update(FusedEngine(state))
        assert FusedEngine(state).train(1) == 1
    return draws


def assert_each_tensor_close(state, found, expected, tolerance):
    for name, span in layout(state.network, state.inputs).items():
        for half, part in enumerate(("mean", "log_std")):
            ours, theirs = found[half, span.where], expected[half, span.where]
            error = np.linalg.norm(ours - theirs)
            assert error <= tolerance * np.linalg.norm(theirs), f"{part} of {name}"


@pytest.mark.parametrize(("engine", "name"), FUSED)
@pytest.mark.parametrize("slots", [2, 203, 260])
def test_fused_q_values(engine, name, slots):
    state = make_state(engine, name, slots=slots)
    fused, reference = FusedEngine(state), UnfoldedLearner(state)
    for _ in range(3):
        expected = reference.act(*peek_action(fused))
        np.testing.assert_allclose(fused.q_values(), expected, atol=2e-5)


@pytest.mark.parametrize("name", ANY_DEPTH)
def test_torch_q_values(name):
    state = filled_state(ANY_DEPTH[name])
    draws = random_draws(state)
    weights = unfolded.sample(unfolded.double(state.posterior), draws.noise[0])
    histories = unfolded.double(state.replay.batch(draws.ages).histories)
    dropout = unfolded.double(draws.dropout[0])
    network = QNetwork(state.network, state.inputs)
    for given, meant in ((dropout, dropout), (None, torch.ones_like(dropout))):
        expected = unfolded.q_values(state.network, weights, histories, meant)
        torch.testing.assert_close(network(weights, histories, given), expected)


@pytest.mark.parametrize(("engine", "name"), EVERY)
@pytest.mark.parametrize("kl_weight", [0, 10])
def test_every_gradient(engine, name, kl_weight):
    # With no momentum and no clipping, Adam's first moment is the gradient.
    state = make_state(engine, name, adam_beta1=0, clip_norm=1e12, kl_weight=kl_weight)
    reference = UnfoldedLearner(state)
    expected = reference.gradient(update(engine, state))
    assert_each_tensor_close(state, state.first_moment, expected, 2e-4)


@pytest.mark.parametrize(("engine", "name"), EVERY)
def test_weights_and_target_after_several_updates(engine, name):
    schedule = {"learning_rate": 3e-3, "final_learning_rate": 1e-3, "decay_updates": 3}
    state = make_state(engine, name, adam_beta1=0.8, adam_epsilon=1e-5, tau=0.3, **schedule)
    reference = UnfoldedLearner(state)
    posterior, target = state.posterior.copy(), state.target.copy()
    for seed in range(5):
        reference.update(update(engine, state, seed))
    # The changes are compared, as the values themselves would be close with no update at all.
    moved = reference.posterior.detach().numpy() - posterior
    assert_each_tensor_close(state, state.posterior - posterior, moved, 2e-3)
    assert_each_tensor_close(state, state.target - target, reference.target.numpy() - target, 1e-4)


@pytest.mark.parametrize(("engine", "name"), [case for case in FUSED if "features" in case[1]])
def test_the_engines_agree_at_any_number_of_features(engine, name):
    fused, plain = (make_state(each, name, adam_beta1=0) for each in (engine, "torch"))
    assert TorchEngine(plain).update(update(engine, fused))
    assert_each_tensor_close(fused, fused.first_moment, plain.first_moment, 4e-4)
