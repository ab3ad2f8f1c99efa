"""The engine's ARM build, under qemu-user, gives the bits that this host's build gives."""

import struct
from pathlib import Path

import pytest

from tests import arm
from tests.node_agent.learner.cases import SHAPES, filled_state, learned_bytes

_fused = pytest.importorskip("node_agent.learner._fused", exc_type=ImportError)
from node_agent.learner.fused_engine import FusedEngine  # noqa: E402

pytestmark = pytest.mark.slow
UPDATES = 3


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    driver = Path(__file__).with_name("arm_driver.c")
    return arm.build(driver, "node_agent/learner", tmp_path_factory.mktemp("arm"))


def on_arm(program, instruction_set, state):
    net, learner = state.network, state.settings
    sizes = state.inputs, net.history, net.width, net.heads, net.feedforward, learner.batch_size
    settings = struct.pack(  # `Settings` in learner.h
        "<13d",
        *(net.dropout, net.norm_epsilon, learner.gamma, learner.tau),
        *(learner.kl_weight / learner.replay_size, learner.prior_std),
        *(learner.learning_rate, learner.final_learning_rate, learner.decay_updates),
        *(learner.adam_beta1, learner.adam_beta2, learner.adam_epsilon, learner.clip_norm),
    )
    others = b"".join(each.tobytes() for each in (state.std, state.replay.rows, state.counters))
    arguments = instruction_set, UPDATES, *sizes, len(state.replay.rows), state.replay.written
    output = arm.run(program, arguments, settings + learned_bytes(state) + others)
    return struct.unpack_from("<4fd", output), output[struct.calcsize("<4fd") :]


def on_this_host(state):
    engine = FusedEngine(state)
    before = engine.q_values()
    assert engine.train(UPDATES) == UPDATES
    return (*before, *engine.q_values(), engine.take_loss()), learned_bytes(state)


@pytest.mark.parametrize("name", SHAPES)
def test_neon_gives_the_bits_of_this_hosts_best_instruction_set(program, name):
    if _fused.instruction_sets() == ("portable",):
        pytest.skip("this CPU has no fused multiply-add")
    state = filled_state(SHAPES[name])
    assert on_arm(program, "neon", state) == on_this_host(state)


@pytest.mark.parametrize("name", ["lite", "odd"])
def test_the_portable_engine_gives_the_same_bits_on_arm(program, name):
    state = filled_state(SHAPES[name], instruction_set="portable")
    assert on_arm(program, "portable", state) == on_this_host(state)
