"""Each release's seeds give its traces, its policies see what they saw, and its daemons fit."""

import json
import sys

import pytest

from kiss_lab import simulate
from tests.compatibility import behaviour
from tests.compatibility.releases import each_record, recorded


@each_record("traces")
def test_a_seed_gives_the_same_trace(name, old):
    if name.startswith("preset"):
        fused = pytest.importorskip("node_agent.learner._fused", reason="needs the C extension")
        if name.endswith("fma") and list(fused.instruction_sets()) == ["portable"]:
            pytest.skip("needs a CPU with fused multiply-add")
    assert behaviour.trace_sha256(behaviour.RECORDED_RUNS[name]) == old


def test_each_recorded_run_has_a_trace_of_its_own(release):
    """Otherwise its setting did nothing in so short a run, and the record would not guard it."""
    traces = recorded(release, "traces")
    names = [name for name in traces if not name.endswith("portable")]
    names.remove("traffic saturated")  # which "policy eb-aloha" has by default
    assert len({traces[name] for name in names}) == len(names)


@pytest.mark.slow
def test_torch_and_onnx_give_the_releases_traces_on_this_cpu(start, release, old_release):
    command = [sys.executable, behaviour.__file__]
    old, new = (
        start(release, command=command, env=env | {"OMP_NUM_THREADS": "1"})
        for env in (old_release, {"PYTHONPATH": str(behaviour.HERE.parents[1])})
    )
    assert (old.wait(), new.wait()) == (0, 0), old.stderr + new.stderr
    assert json.loads(new.stdout) == json.loads(old.stdout)


def flat(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@each_record("policy_view")
def test_a_users_policy_sees_what_it_saw(name, old):
    new = behaviour.seen_by_a_policy(name)
    assert new["calls"] == [pytest.approx(call, abs=1e-12) for call in old["calls"]]
    assert dict(flat(old["settings"])).items() <= dict(flat(new["settings"])).items()


@pytest.mark.parametrize("keys", [False, True], ids=["open", "with keys"])
@pytest.mark.parametrize("old_side", ["emulator", "agent"])
def test_old_and_new_daemons_give_the_trace_of_one_process(
    kiss, start, endpoint, old_release, old_side, keys
):
    """Node 0 is of the release that the emulator is not, and node 1 of the same."""
    other, same = (None, old_release) if old_side == "emulator" else (old_release, None)
    assert kiss("keygen", "emulator", "0", "1").code == 0
    server = ["--key=keys/emulator.key_secret", "--allow=keys"] if keys else []
    run = ["--nodes=2", "--slots=100", "--seed=7", "--out=run", "--json"]
    emulator = start("emulator", "--bind", endpoint, *run, *server, env=same)
    agents = []
    for node, env in ("0", other), ("1", same):
        client = [f"--key=keys/{node}.key_secret", "--server-key=keys/emulator.key"] if keys else []
        own = ["--id", node, "--policy=eb-aloha", "--seed=7"]
        agents.append(start("agent", "--connect", endpoint, *own, *client, env=env))
    for process in (*agents, emulator):
        assert process.wait() == 0, process.stderr
    expected = simulate({"nodes": 2, "slots": 100, "seed": 7, "policy": "eb-aloha"})
    assert json.loads(emulator.stdout)["trace_sha256"] == expected["trace_sha256"]
