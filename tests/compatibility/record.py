"""Store one of everything with the installed version: `python -m tests.compatibility.record NAME`.

Run it when a release changes a format. What earlier releases recorded is never touched.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from channel_emulator.trace import STREAM_NAME, TraceWriter, read_records
from node_agent.exported.runtime import ExportedNetwork
from slot_protocol import Act, Join, Leave, encode
from tests.compatibility import frames, replay
from tests.processes import KISS

SCENARIO = """\
name = "Old and new"
slots = 400
seed = 1
traffic = "medium"
channel.frame_loss = 0.05

[[groups]]
name = "backoff"
nodes = 2
policy = "eb-aloha"
leave = 300
leave_every = 50

[[groups]]
name = "fixed"
nodes = 2
policy = "p-aloha"
p_aloha.p = 0.3
join = 20
join_every = 10

[[groups]]
name = "scheduled"
preset = "schedule"
policy = "schedule-table"
mac.max_retries = 3
"""
LEARNERS = "slots = 300\nseed = 1\n" + "".join(
    f"[[groups]]\npreset = '{preset}'\n" for preset in replay.NODES.values()
)
SWEEP = 'scenario = "scenario.toml"\nseeds = 2\ngrid.mac.queue = [1, 2]\n'
SCRIPT = [
    ("a", Act(0, False)),
    ("a", Join("a", 11)),
    ("b", Join("b", 2**40)),
    ("a", Act(0, True, b"hello", 2, 1, 0)),
    ("b", Act(0, False)),
    ("a", Act(1, True, b"")),
    ("b", Act(1, True)),
    ("c", Join("c", 3)),
    ("a", Act(2, False, None, 0, 1, 1)),
    ("b", Act(2, False)),
    ("b", Leave()),
    ("a", Act(3, False)),
    ("c", Act(3, False)),
]


def record(folder):
    def kiss(*arguments):
        command = [*KISS, *arguments]
        return subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout

    folder.mkdir()
    (folder / "scenario.toml").write_text(SCENARIO)
    (folder / "sweep.toml").write_text(SWEEP)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "learners.toml").write_text(LEARNERS)
        kiss("run", f"{scratch}/learners.toml", "--in-process", "--out=run")
        expected = {}
        for prefix, node in replay.EXPORTS.items():
            source = "run", f"--node={node}"
            kiss("export", *source, "-o", f"{prefix}policy.onnx")
            kiss("export", *source, "-o", f"{prefix}stateful.onnx", "--stateful")
            kiss("explain", *source, "--nodes=3", "--slots=1000", f"--out={scratch}/{node}")
            for name in "table.json", "table.h":
                shutil.copy(Path(scratch, node, name), folder / f"{prefix}{name}")
            expected |= _behaviour_of_exports(folder, prefix, Path(scratch))
        scenario = kiss("run", "scenario.toml", "--in-process", f"--out={scratch}/run", "--json")

        shutil.copytree(
            folder / "run",
            folder / "killed",
            ignore=lambda _, names: [name for name in names if name != "settings.toml"],
        )
        with TraceWriter(Path(scratch)) as trace:
            for slot in list(read_records(folder / "run"))[:200]:
                trace.add(slot)
            trace.flush()
            shutil.copy(f"{scratch}/{STREAM_NAME}", folder / "killed")
    kiss("sweep", "sweep.toml", "--out=sweep", "--jobs=1")

    sent = [[peer, encode(message).hex()] for peer, message in SCRIPT]
    np.save(folder / "coded.npy", frames.coded_burst())
    expected |= {
        "scenario_sha256": json.loads(scenario)["trace_sha256"],
        "from_nodes": sent,
        "from_channel": replay.answers_of_a_channel(sent),
        "frames": frames.frames(),
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def _behaviour_of_exports(folder, prefix, scratch):
    plain = ExportedNetwork(folder / f"{prefix}policy.onnx")
    stateful = ExportedNetwork(folder / f"{prefix}stateful.onnx")
    return {
        f"{prefix}q_values": np.asarray(plain.q_values(*replay.onnx_inputs(plain))).tolist(),
        f"{prefix}decisions": replay.decisions_of_a_stateful_file(stateful),
        f"{prefix}senders": replay.senders_under_a_header(folder / f"{prefix}table.h", scratch),
    }


if __name__ == "__main__":
    record(Path(__file__).parent / sys.argv[1])
