import os
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from shutil import which
from unittest.mock import Mock

import numpy as np
import pytest

from node_agent.learner.state import UPDATES
from tests.node_agent.learner.cases import SHAPES, filled_state, learned_bytes, move_arrays
from tests.node_agent.learner.peeking import peek_update

_fused = pytest.importorskip("node_agent.learner._fused", exc_type=ImportError)
from node_agent.learner import fused_engine  # noqa: E402
from node_agent.learner.fused_engine import FusedEngine  # noqa: E402

ROOT = Path(__file__).parents[3]


def outcome(state, updates=4):
    engine = FusedEngine(state)
    assert engine.train(updates) == updates
    return engine.q_values(), learned_bytes(state)


@pytest.mark.parametrize("name", SHAPES)
def test_instruction_sets_with_a_fused_multiply_add_give_the_same_bits(name):
    sets = [each for each in _fused.instruction_sets() if each != "portable"]
    if len(sets) < 2:
        pytest.skip("this CPU has no two such instruction sets")
    assert len({outcome(filled_state(SHAPES[name], instruction_set=each)) for each in sets}) == 1


@pytest.mark.parametrize("name", ["lite", "odd"])
def test_alignment_does_not_change_the_bits(name):
    expected = outcome(filled_state(SHAPES[name]))
    for offset in (1, 2, 7, 8):
        assert outcome(move_arrays(filled_state(SHAPES[name]), offset)) == expected


def test_one_call_of_many_updates_equals_many_calls():
    state = filled_state(SHAPES["odd"])
    for _ in range(3):
        FusedEngine(state).train(1)
    assert outcome(state, 1) == outcome(filled_state(SHAPES["odd"]), 4)


@pytest.mark.parametrize("name", ["lite", "odd"])
def test_the_loss_is_the_torch_engines_and_is_taken_once(name):
    from node_agent.learner.torch_engine import TorchEngine

    fused, torch = FusedEngine(filled_state(SHAPES[name])), TorchEngine(filled_state(SHAPES[name]))
    for _ in range(3):
        torch.update(peek_update(fused))
        fused.train(1)
    loss = fused.take_loss()
    assert 0 < loss == pytest.approx(torch.take_loss(), rel=1e-3)
    assert fused.take_loss() == torch.take_loss() == 0


def test_restoring_other_deviations_at_the_same_count_of_updates_takes_effect():
    state, other = filled_state(SHAPES["odd"]), filled_state(SHAPES["odd"], seed=1)
    engine = FusedEngine(state)
    engine.q_values()
    state.restore(other.save())
    assert engine.q_values() == FusedEngine(other).q_values()


def test_storing_does_what_replay_does():
    ours, plain = (filled_state(SHAPES["odd"], slots=0, replay_size=8) for _ in range(2))
    engine, rng = FusedEngine(ours), np.random.default_rng(0)
    for slot in range(60):
        features = [slot, -1, True, np.float32(rng.normal()), 1e39]
        row = features, slot % 2, rng.normal(), bool(rng.integers(3))
        engine.store(*row)
        plain.replay.append(*row)
        assert ours.replay.rows.tobytes() == plain.replay.rows.tobytes()
        assert ours.replay.counts == plain.replay.counts


@pytest.mark.parametrize("features", [[1] * 4, [1] * 6, [1, 2, 3, 4, "5"], None])
def test_storing_wrong_features_raises_and_changes_nothing(features):
    state = filled_state(SHAPES["odd"])
    before = state.replay.save().tobytes()
    with pytest.raises((ValueError, TypeError), match=r"features|number|iterable"):
        FusedEngine(state).store(features, 0, 0.0, True)
    assert state.replay.save().tobytes() == before


def test_learners_in_threads_do_not_disturb_each_other():
    def run(name):
        state = filled_state(SHAPES[name])
        return [outcome(state, 20) for _ in range(10)]

    names = ["lite", "long", "wide", "lite"]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, names)) == list(map(run, names))


def test_python_runs_while_the_engine_trains():
    state, updates, seen = filled_state(SHAPES["lite"]), 10_000, set()
    thread = threading.Thread(target=FusedEngine(state).train, args=(updates,))
    thread.start()
    while thread.is_alive():
        seen.add(int(state.counters[UPDATES]))
    assert seen - {0, updates}


@pytest.fixture
def arguments(monkeypatch):
    """What FusedEngine passes to Kernel."""
    passed = {}
    monkeypatch.setattr(fused_engine, "Kernel", lambda **given: passed.update(given) or Mock())
    FusedEngine(filled_state(SHAPES["lite"]))
    return passed


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "name", ["posterior", "target", "first_moment", "second_moment", "std", "replay", "counters"]
)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda array: array[..., :-1].copy(),
        lambda array: array[None],
        lambda array: array.astype(np.float64),
        lambda array: array.astype(np.int32),
        lambda array: array.astype(array.dtype.newbyteorder()),
        lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
        read_only,
        lambda array: array.tolist(),
    ],
)
def test_a_wrong_array_raises(arguments, name, spoil):
    with pytest.raises((ValueError, TypeError), match=f"{name}|contiguous|read-only|bytes-like"):
        _fused.Kernel(**arguments | {name: spoil(arguments[name])})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"heads": 0}, "out of range"),
        ({"heads": 3}, "divide"),
        ({"batch_size": -1}, "out of range"),
        ({"width": 2**40}, "out of range"),
        ({"feedforward": 31}, "posterior"),
        ({"dropout": float("nan")}, "dropout"),
        ({"replay": np.zeros((10, 8), np.float32)}, "more rows"),
        ({"instruction_set": "mmx"}, "mmx"),
    ],
)
def test_a_wrong_size_raises(arguments, change, message):
    with pytest.raises(ValueError, match=message):
        _fused.Kernel(**arguments | change)


def test_a_replay_with_nothing_to_learn_from_raises(arguments):
    kernel = _fused.Kernel(**arguments)
    arguments["row_counts"][0] = 9
    with pytest.raises(ValueError, match="at least history"):
        kernel.q_values()
    with pytest.raises(ValueError, match="at least history"):
        kernel.store([0] * 5, 0, 0.0, True)
    arguments["row_counts"][0] = 10
    with pytest.raises(ValueError, match="no usable transition"):
        kernel.train(1)
    arguments["row_counts"][0] = 500
    arguments["replay"][:] = 0
    with pytest.raises(ValueError, match="no usable transition"):
        kernel.train(1)


@pytest.mark.slow
def test_address_and_undefined_behaviour_sanitizers_find_nothing(tmp_path):
    if sys.platform != "linux" or not which("gcc"):
        pytest.skip("needs gcc on Linux")
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_absolute():
        pytest.skip("gcc has no libasan")
    library = tmp_path / "_fused.so"
    flags = "-shared -fPIC -Og -Wall -Wextra -Werror -fsanitize=address,undefined"
    build = ["gcc", *flags.split(), "-fno-sanitize-recover=all", "-o", library]
    sources = (ROOT / "node_agent/learner/native").glob("*.c")
    subprocess.run([*build, f"-I{sysconfig.get_path('include')}", *sources, "-lm"], check=True)
    finished = subprocess.run(
        [sys.executable, "-m", "tests.node_agent.learner.sanitized", library],
        env=os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert int(finished.stdout) >= len(SHAPES)
