"""A user's own traffic works wherever a user's policy does."""

import json
from pathlib import Path

import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.settings.layers import gather
from kiss_lab.sweep import run_sweep
from kiss_lab.sweep.inputs import input_files
from node_agent import TrafficSource
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from tests.documents import examples
from tests.node_agent.test_resume import live, make_station

SOURCE = """
from node_agent import TrafficSource

class Bursts(TrafficSource):
    left = 0

    def arrivals(self, room):
        if self.rng.random() < self.settings.rate:
            self.left = self.options.get("burst", 2)
        self.left -= 1
        return self.left >= 0

    def save(self):
        return {"left": self.left}

    def restore(self, state):
        self.left = state["left"]
"""
SCENARIO = """
policy = "eb-aloha"
slots = 200
seed = 1
[[groups]]
traffic = {kind = "bursts.py:Bursts", rate = 0.05}
options.burst = 4
[[groups]]
traffic = {kind = "periodic", period = 7, jitter = 2}
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/bursts.py").write_text(SOURCE)
    (tmp_path / "site/s.toml").write_text(SCENARIO)
    return tmp_path / "site"


@pytest.mark.slow
def test_daemons_one_process_and_the_stored_run_give_one_trace(kiss, site):
    runs = [
        kiss("run", "site/s.toml", "--json", "--out", "daemons"),
        kiss("run", "site/s.toml", "--json", "--in-process"),
        kiss("run", "daemons/settings.toml", "--json", "--in-process"),
        kiss("run", "site/s.toml", "--json", "--in-process", "--set", "groups.0.options.burst=1"),
    ]
    assert [(run.code, "no effect" in run.stderr) for run in runs] == [(0, False)] * 4
    traces = [json.loads(run.stdout)["trace_sha256"] for run in runs]
    assert traces[0] == traces[1] == traces[2] != traces[3]


def test_its_file_is_one_of_a_sweeps_inputs(site):
    assert input_files(gather(site / "s.toml")) == [site / "bursts.py"]


def test_a_sweep_takes_a_class_that_has_no_file(tmp_path):
    class Steady(TrafficSource):
        def arrivals(self, room):
            return 3

    base = {"policy": "tdma", "nodes": 2, "slots": 20, "traffic.kind": Steady}
    tables = run_sweep({"base": base, "seeds": 1}, tmp_path / "sweep", jobs=1)
    assert tables.runs["offered_load"].to_pylist() == [6]
    with pytest.raises(InputError, match="each node makes its own traffic"):
        simulate({"traffic.kind": Steady.__new__(Steady)})


@pytest.mark.parametrize("periodic", [False, True])
def test_a_resumed_node_gets_the_frames_of_one_that_never_stopped(site, periodic):
    own = {"kind": f"{site}/bursts.py:Bursts", "rate": 0.05}
    traffic = {"kind": "periodic", "period": 5, "jitter": 4} if periodic else own
    mac = {"queue": 2, "keep": "newest", "deadline": 6}
    given = {"policy": "eb-aloha", "traffic": traffic, "mac": mac, "options": {"burst": 9}}
    station, acts = make_station(given), []
    for first in range(0, 120, 10):
        acts += live(station, first, first + 10)
        save_checkpoint(station, site / "saved")
        station = make_station(given)
        resume(station, read_checkpoint(site / "saved"), site / "saved")
    assert acts == live(make_station(given), 0, 120)
    assert sum(act.offered for act in acts) > 10


@pytest.mark.parametrize(
    ("kind", "body", "code", "cause"),
    [
        ("bad.py:Bad", "return 0.5", 1, "must return a whole number"),
        ("bad.py:Bad", "return -1", 1, "and gave -1"),
        ("bad.py:Bad", "return 1 // 0", 1, "bad.py, line 4"),
        ("bad.py:Other", "pass", 2, "cannot load traffic"),
        ("bad.py:TrafficSource", "pass", 2, "does not define arrivals()"),
        ("pathlib:Path", "pass", 2, "not a subclass of node_agent.TrafficSource"),
        ("bad.py", "pass", 2, "'periodic', 'csv' or FILE.py:Class"),
    ],
)
def test_a_fault_is_named(kiss, kind, body, code, cause):
    head = "from node_agent import TrafficSource\nclass Bad(TrafficSource):\n"
    Path("bad.py").write_text(f"{head}  def arrivals(self, room):\n    {body}")
    result = kiss("run", "--in-process", "--policy", "tdma", "--slots", 5, "--traffic", kind)
    assert (result.code, cause in result.stderr) == (code, True), result.stderr


def test_the_manuals_example_offers_what_it_says(kiss):
    (example,) = (code for code in examples("channels.md", "python") if "Alarms" in code)
    Path("alarms.py").write_text(example)
    flags = "--policy=tdma", "--slots=2000", "--seed=1", "--set=options.chance=0.05", "--json"
    result = kiss("run", "--in-process", "--traffic", "alarms.py:Alarms", *flags)
    assert json.loads(result.stdout)["offered_load"] == pytest.approx(10 * 5 * 0.05, rel=0.15)
