"""Fifteen copies of one `schedule` file, in the hosts of docs/export.md as they are printed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.output import write_export
from tests.documents import examples

NODE_MODULES = Path(__file__).parents[1] / "javascript/node_modules"
# Two nodes share a channel for a while, and then have nothing to send.
JAVASCRIPT_CHANNEL = """
import { readFileSync } from "node:fs";
import { makeNode } from "./host.mjs";
let seed = 1;
Math.random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
const make = () => makeNode(readFileSync("policy.onnx"), JSON.parse(readFileSync("policy.json")));
const nodes = [await make(), await make()], senders = [];
let results = [5, 5];
for (let slot = 0; slot < 2100; slot++) {
  const sends = [await nodes[0](results[0], slot < 2000), await nodes[1](results[1], slot < 2000)];
  const heard = sends[0] + sends[1];
  results = sends.map((sent) => (sent ? (heard === 1 ? 3 : 4) : heard));
  senders.push(sends);
}
console.log(JSON.stringify(senders));
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    simulate({"preset": "schedule", "nodes": 15, "slots": 5000, "seed": 1}, folder / "trained")
    model = export_model(open_checkpoint(folder / "trained", "0"), stateful=True)
    write_export(model, folder / "policy.onnx", folder / "policy.json")
    return folder


def output_of(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_fifteen_copies_find_a_fair_schedule_with_only_onnxruntime_and_numpy(folder):
    program = examples("export.md", "python")[0]
    imports = [line for line in program.splitlines() if "import" in line]
    assert imports == ["import numpy as np", "import onnxruntime"]
    figures = dict(map(str.split, output_of([sys.executable, "-c", program], folder).splitlines()))
    print(figures)
    assert float(figures["throughput"]) >= 0.90
    assert float(figures["fairness"]) >= 0.97


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
@pytest.mark.skipif(
    not (NODE_MODULES / "onnxruntime-web").is_dir(),
    reason="needs onnxruntime-web: npm install --prefix tests/javascript --no-package-lock",
)
def test_the_ten_line_javascript_host_shares_a_channel(folder):
    (host,) = examples("export.md", "js")
    assert len(host.splitlines()) <= 10
    (folder / "host.mjs").write_text(host)
    (folder / "channel.mjs").write_text(JAVASCRIPT_CHANNEL)
    (folder / "node_modules").symlink_to(NODE_MODULES)
    senders = json.loads(output_of(["node", "channel.mjs"], folder))
    wins = [senders[1500:2000].count(alone) / 500 for alone in ([True, False], [False, True])]
    print(wins)
    # Without a schedule, two equal nodes cannot pass 0.25 each.
    assert min(wins) > 0.33
    assert senders[2000:] == [[False, False]] * 100


def test_agents_run_the_file_as_one_process_does(folder, kiss):
    settings = {"policy": str(folder / "policy.onnx"), "nodes": 2, "slots": 300, "seed": 1}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    as_daemons = json.loads(kiss("run", *flags, "--json").stdout)
    assert as_daemons["throughput"] > 0
    assert as_daemons["trace_sha256"] == simulate(settings)["trace_sha256"]
