"""The distribution of the fused engine's own random numbers. Every instruction set shares them."""

import numpy as np
import pytest
from scipy import stats

from node_agent.learner.state import DRAWS, SEED
from tests.node_agent.learner.cases import SHAPES, filled_state
from tests.node_agent.learner.peeking import peek_action, peek_update

fused_engine = pytest.importorskip("node_agent.learner.fused_engine", exc_type=ImportError)

SIGMAS = 5
LEVEL = 1e-4


def successive_draws(name, count):
    state = filled_state(SHAPES[name])
    engine, draws = fused_engine.FusedEngine(state), []
    for _ in range(count):
        draws.append(peek_update(engine))
        state.counters[DRAWS] += 1
    return state, [np.stack(parts) for parts in zip(*draws, strict=True)]


def assert_uncorrelated(a, b):
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < SIGMAS / np.sqrt(a.size)


@pytest.fixture(scope="module")
def paper_draws():
    return successive_draws("paper", 20)[1]


def test_noise_is_standard_normal(paper_draws):
    noise = paper_draws[0].ravel().astype(float)
    assert stats.kstest(noise, "norm").pvalue > LEVEL
    for power, moment, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(noise**power) - moment) < SIGMAS * np.sqrt(variance / noise.size)
    for edge in (3, 4):
        beyond = int(np.sum(np.abs(noise) > edge))
        assert stats.binomtest(beyond, noise.size, 2 * stats.norm.sf(edge)).pvalue > LEVEL


@pytest.mark.parametrize("power", [1, 2])
def test_noise_is_independent_between_weights_networks_and_draws(paper_draws, power):
    noise = paper_draws[0][:8] ** power
    for lag in (1, 2, 16, 32):  # neighbouring lanes, a Box-Muller pair, one lane's next word
        assert_uncorrelated(noise[..., lag:], noise[..., :-lag])
    assert_uncorrelated(noise[:, 0], noise[:, 1])
    assert_uncorrelated(noise[1:], noise[:-1])


def test_each_weight_gets_standard_normal_noise_over_time():
    noise = successive_draws("odd", 1000)[1][0][:, 0]
    assert stats.kstest(noise[:, :32].ravel(), "norm").pvalue > LEVEL  # just after seeding
    assert stats.kstest(noise.mean(axis=0) * np.sqrt(len(noise)), "norm").pvalue > LEVEL


def test_dropout_has_its_rate_and_is_independent(paper_draws):
    factors = paper_draws[1][:6]
    assert set(np.unique(factors)) == {0, np.float32(1 / 0.75)}
    assert stats.binomtest(int(np.sum(factors == 0)), factors.size, 0.25).pvalue > LEVEL
    for axis, lag in ((0, 1), (1, 1), (2, 1), (2, 16), (2, 32), (3, 1)):
        along = np.moveaxis(factors, axis, 0)
        assert_uncorrelated(along[lag:], along[:-lag])


def test_an_action_has_fresh_dropout_at_the_same_rate():
    engine = fused_engine.FusedEngine(filled_state(SHAPES["lite"]))
    factors = []
    for _ in range(500):
        factors.append(peek_action(engine)[1])
        engine.q_values()
    dropped = np.stack(factors) == 0
    assert stats.binomtest(int(dropped.sum()), dropped.size, 0.25).pvalue > LEVEL
    assert_uncorrelated(dropped[1:], dropped[:-1])


def test_transitions_are_uniform_over_those_not_missed():
    state, (_, _, ages) = successive_draws("lite", 500)
    counts = np.bincount(ages.ravel(), minlength=200)
    missed = (259 - np.arange(200)) % 7 == 3
    assert len(counts) == state.settings.replay_size
    assert not counts[missed].any()
    assert stats.chisquare(counts[~missed]).pvalue > LEVEL


def test_neighbouring_seeds_share_no_stream():
    state = filled_state(SHAPES["lite"])
    engine, noises = fused_engine.FusedEngine(state), set()
    for seed in range(10):
        for draw in range(10):
            state.counters[[SEED, DRAWS]] = seed, draw
            noises.add(peek_action(engine)[0].tobytes())
    assert len(noises) == 100
