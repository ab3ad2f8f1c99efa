import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest

from kiss_lab import simulate
from node_agent.exported.description import Description
from node_agent.exported.host import host_description
from node_agent.settings import NodeSettings
from node_agent.settings.presets import PRESETS
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import make_traffic
from node_agent.types import Action
from slot_protocol import Result
from tests.node_agent.described_host import Counters, SaturatedHost, throughput
from tests.scripted import ScriptedNode

RESTRICTED = {"max_retries": 0, "listen_before_talk": True, "empty_transmissions": False}
ODD_PACING = {"enabled": True, "turn": 2, "scale": 7, "slack": 1, "max_interval": 50}
RULES = {name: rules for name, rules in PRESETS.items() if name != "robust"} | {
    "restricted": {"mac": RESTRICTED},
    "odd": {"mac": {"pacing": ODD_PACING}},
    "frames": {"mac": {"pacing": ODD_PACING, "sensing": "frames"}},
    "asleep": {"mac": {"sensing": "none"}},
    "keeping": {"mac": {"max_retries": 1, "drop_at_retry_limit": False}},
}

JAVASCRIPT = """
const {about, slots} = JSON.parse(require("fs").readFileSync(0));
const {exp, min, max} = Math, where = (c, a, b) => c ? a : b;
Object.assign(globalThis, about.constants, about.state);
console.log(JSON.stringify(slots.map(([event, had, has]) => {
  for (const name in about.events) globalThis[name] = +(name === event);
  had_frame = had, has_frame = has;
  for (const assignment of about.after_slot) eval(assignment);
  return about.columns.map(column => eval(column.value));
})));
"""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    simulate({"nodes": 1, "slots": 10, "seed": 1}, folder)
    return folder


def lived_slots(rules):
    """The description, and a real MAC's slots as (event, before, after, whether it could send)."""
    rng, settings = np.random.default_rng(1), NodeSettings(**rules)
    sections = settings.model_dump(include={"network", "mac", "reward"})
    about = Description(node_id="0", slots_trained=0, epsilon=0, explore_tx=0, **sections)
    traffic = make_traffic(TrafficSettings(kind="medium", rate=0.3), rng, "0")
    node, slots = ScriptedNode(traffic, **rules), []
    for slot in range(4500):
        before, allowed = node.observation, node.mac.may_transmit()
        action = Action.TX if allowed and rng.random() < 0.2 else Action.SENSE
        # A mixed channel, an empty one and a jammed one take the interval to both of its limits.
        odds = ([0.35, 0.35, 0.3], [1, 0, 0], [0.02, 0.02, 0.96])[slot // 1500]
        event = str(rng.choice(["idle", "success", "collision"], p=odds))
        if action is Action.TX:
            event = "ack" if event == "idle" else "no_ack"
        event = "missed" if rng.random() < 0.02 else event
        node.play(action, Result[event.upper()])
        slots.append((event, before, node.observation, allowed))
    return json.loads(json.dumps(host_description(about, takes_noise=True))), slots


@pytest.mark.parametrize("name", RULES)
def test_the_described_rules_give_the_nodes_own_observations(name):
    about, slots = lived_slots(RULES[name])
    counters, rows = Counters(about), []
    for event, before, after, allowed in slots:
        assert counters.may_transmit(before.buffer) == allowed
        done = counters.after_slot(event, before.buffer)
        endings = ("ack",) if name == "keeping" else ("ack", "no_ack")
        assert done == bool(before.buffer and event in endings and not after.retries)
        rows.append(counters.row(after.buffer))
    np.testing.assert_allclose(rows, [after for _, _, after, _ in slots], atol=1e-9)


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
@pytest.mark.parametrize("name", ["lite", "turns"])
def test_javascript_reads_the_rules_alike(name):
    about, slots = lived_slots(RULES[name])
    events = [(event, before.buffer, after.buffer) for event, before, after, _ in slots]
    given = json.dumps({"about": about, "slots": events})
    printed = subprocess.check_output(["node", "-e", JAVASCRIPT], input=given, text=True)
    np.testing.assert_allclose(json.loads(printed), [slot[2] for slot in slots], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["lite", "adaptive", "turns"])
def test_hosts_written_from_the_json_reach_the_live_throughput(kiss, preset):
    live = simulate({"preset": preset, "nodes": 6, "slots": 6000, "seed": 1}, "live")
    hosts = []
    for node in range(6):
        kiss("export", "live", "--node", node, "-o", f"{node}.onnx")
        about = json.loads(Path(f"{node}.json").read_text())
        hosts.append(SaturatedHost(f"{node}.onnx", about, np.random.default_rng(node)))
    assert live["throughput"] > 0.3
    assert throughput(hosts, 4000) == pytest.approx(live["throughput"], abs=0.04)


@pytest.mark.parametrize(
    ("preset", "wait"),
    [
        ("paper", "idle_count"),
        ("lite", "idle_count"),
        ("adaptive", "urgency"),
        ("turns", "urgency"),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--mean"]])
def test_the_json_the_metadata_the_graph_and_the_page_agree(kiss, preset, wait, flags):
    simulate({"preset": preset, "nodes": 1, "slots": 5, "seed": 1}, "run")
    assert "policy.json" in kiss("export", "run", "-o", "policy.onnx", *flags).stdout
    about, model = json.loads(Path("policy.json").read_text()), onnx.load("policy.onnx")
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    assert json.loads(metadata["kiss.description"]) == about
    assert f"Column 3, {wait}:" in metadata["kiss.history"]
    assert {name: tensor["shape"] for name, tensor in about["inputs"].items()} == {
        each.name: [axis.dim_param or axis.dim_value for axis in each.type.tensor_type.shape.dim]
        for each in model.graph.input
    }
    page = (Path(__file__).parents[2] / "docs/export.md").read_text()
    rows = re.findall(r"^\| (\d) \| `(\w+)` \| (.*?) \|", page, re.MULTILINE)
    listed = [(int(i), name) for i, name, presets in rows if presets == "all" or preset in presets]
    assert listed == list(enumerate(column["name"] for column in about["columns"]))


def test_another_file_of_the_same_stem_is_never_replaced(kiss, trained):
    table = '{"format": "kiss-table"}'
    Path("table.json").write_text(table)
    assert "table.json is not the description" in kiss("export", trained, "-o", "table.onnx").stderr
    assert kiss("export", trained, "-o", "table.onnx", "--force", "--mean").code == 0
    assert Path("table.json").read_text() == table
    assert list(json.loads(Path("table.onnx.json").read_text())["inputs"]) == ["history"]

    Path("both.json").write_text("mine")
    Path("both.onnx.json").write_text("mine")
    result = kiss("export", trained, "-o", "both.onnx", "--force")
    assert (result.code, Path("both.onnx").exists()) == (2, False)
    assert "both.json and both.onnx.json are other files" in result.stderr


def test_the_description_is_no_policy(kiss, trained):
    kiss("export", trained, "-o", "policy.onnx")
    for call in ["run", "--policy", "policy.json"], ["explain", "policy.json"]:
        result = kiss(*call)
        assert result.code == 2
        assert "policy.onnx" in result.stderr


@pytest.mark.parametrize(
    "stem", ["a:b", "-x y", "s3:", "é" * 125, "a.py:B"], ids=lambda stem: ascii(stem[:6])
)
def test_any_name_is_exported_and_run(kiss, trained, stem):
    assert kiss("export", trained, f"--output={stem}.onnx").code == 0
    assert sorted(path.name for path in Path().iterdir()) == [f"{stem}.json", f"{stem}.onnx"]
    flags = ["--nodes=2", "--slots=5", "--in-process", "--out=run"]
    assert kiss("run", f"--policy={stem}.onnx", *flags).code == 0


@pytest.mark.parametrize("name", ["missing/a.onnx", "a" * 300 + ".onnx", "folder.onnx"], ids=len)
def test_an_output_that_cannot_be_written_is_found_first(kiss, name):
    Path("folder.onnx").mkdir()
    result = kiss("export", "no-such-run", "-o", name, "--force")
    assert result.code == 2
    assert f"cannot write {name}" in result.stderr
