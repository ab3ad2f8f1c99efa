"""What the node from `kiss explain` needs of a Cortex-M, and how it compares with Python.

QEMU counts the instructions, so the figures do not depend on how busy the machine is.
"""

import argparse
import tempfile
from pathlib import Path

from rich.console import Console
from rich.table import Table

from node_agent.settings.presets import PRESETS
from testbed.cortex_m import in_python, missing_tools, on_core, train_and_explain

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


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.microcontroller", description=__doc__)
    parser.add_argument(
        "--presets", nargs="+", choices=PRESETS, default=["lite", "adaptive", "schedule", "robust"]
    )
    parser.add_argument("--cores", nargs="+", choices=CORES, default=CORES)
    arguments = parser.parse_args()
    if missing := missing_tools():
        parser.error(f"needs {' and '.join(missing)}; see docs/export.md")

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
