"""A network of the nodes from `kiss explain`, on a Cortex-M under QEMU and in Python."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.explain.output import TABLE_NAME, write_explanation

MAKEFILE = Path(__file__).parents[1] / "deploy/microcontroller/Makefile"
TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")


def missing_tools() -> list[str]:
    return [tool for tool in TOOLS if not shutil.which(tool)]


def make(target: str, folder: Path, **variables: object) -> str:
    """The output of one target of the Makefile, for the table in `folder`."""
    assignments = [f"{name.upper()}={value}" for name, value in variables.items()]
    command = [
        "make",
        "--no-print-directory",
        f"--file={MAKEFILE}",
        "TABLE=.",
        *assignments,
        target,
    ]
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
