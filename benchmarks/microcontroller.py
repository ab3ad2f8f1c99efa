"""What the node from `kiss explain` needs of a Cortex-M, and how it compares with Python.

QEMU counts the instructions, so the figures do not depend on how busy the machine is.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.explain.output import TABLE_NAME, write_explanation
from node_agent.settings.presets import PRESETS

MAKEFILE = Path(__file__).parents[1] / "deploy/microcontroller/Makefile"
TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")
CORES = ("cortex-m0", "cortex-m3", "cortex-m4")
NETWORK = {"nodes": 15, "slots": 12_000, "seed": 1}

_COLUMNS = {
    "throughput": "{:.3f}",
    "fairness": "{:.3f}",
    "flash_bytes": "{:,}",
    "state_bytes": "{:,}",
    "stack_bytes": "{:,}",
    "mean_instructions": "{:,}",
    "most_instructions": "{:,}",
}


def missing_tools() -> list[str]:
    return [tool for tool in TOOLS if not shutil.which(tool)]


def make(target: str, folder: Path, **variables: object) -> str:
    """The output of one target of the Makefile, for the table in `folder`."""
    assignments = [f"{name.upper()}={value}" for name, value in variables.items()]
    command = ["make", "--no-print-directory", "-f", MAKEFILE, "TABLE=.", *assignments, target]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=500)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


def train_and_explain(settings: dict[str, Any], scratch: Path) -> Path:
    """Returns the folder that holds the table."""
    simulate(settings, scratch / "run")
    write_explanation(explain_policy(scratch / "run"), scratch / "explained")
    return scratch / "explained"


def in_python(folder: Path, network: dict[str, int]) -> dict[str, Any]:
    summary = simulate({**network, "policy": str(folder / TABLE_NAME)})
    return {name: summary[name] for name in ("throughput", "fairness")}


def on_core(folder: Path, core: str, network: dict[str, int]) -> dict[str, Any]:
    _, sizes = make("size", folder, core=core).splitlines()
    run: dict[str, Any] = json.loads(make("run", folder, core=core, **network))
    return run | {"flash_bytes": int(sizes.split()[0])}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.microcontroller", description=__doc__)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=["adaptive", "schedule"])
    parser.add_argument("--cores", nargs="+", choices=CORES, default=CORES)
    arguments = parser.parse_args()
    if missing := missing_tools():
        parser.error(f"needs {' and '.join(missing)}; see docs/microcontroller.md")

    table = Table("preset", "runs on", *(name.replace("_", " ") for name in _COLUMNS), box=None)
    for preset in arguments.presets:
        with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
            folder = train_and_explain({**NETWORK, "preset": preset}, Path(scratch))
            rows = {"Python": in_python(folder, NETWORK)}
            rows |= {core: on_core(folder, core, NETWORK) for core in arguments.cores}
        for place, row in rows.items():
            cells = (form.format(row[name]) for name, form in _COLUMNS.items() if name in row)
            table.add_row(preset, place, *cells)
    Console(width=140).print(table)


if __name__ == "__main__":
    main()
