"""Run the benchmarks and print each figure beside its baseline. Keep the machine idle."""

import argparse
import importlib
import json
import os
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.table import Table

from benchmarks.rows import Row

# Each is a module whose `measure` takes a scratch folder and returns rows.
PARTS = (
    "learner",
    "daemons",
    "scale",
    "train",
    "realtime",
    "ip",
    "report",
    "standing",
    "release",
    "packet_modems",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    arguments = parser.parse_args()
    for part in set(arguments.parts).difference(PARTS):
        parser.error(f"no benchmark is called {part!r}")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"

    rows: list[Row] = []
    for part in arguments.parts or PARTS:
        print(f"measuring: {part}", file=sys.stderr)
        with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
            rows += importlib.import_module(f"benchmarks.{part}").measure(Path(scratch))
    if arguments.json:
        print(json.dumps([row._asdict() | {"ratio": row.ratio} for row in rows], indent=2))
    else:
        _print_table(rows)


def _print_table(rows: list[Row]) -> None:
    table = Table("figure", "measured", "baseline", "", "measured / baseline", box=None)
    for row in rows:
        measured, baseline = _figure(row.value, row.unit), _figure(row.baseline, row.unit)
        ratio = f"1/{1 / row.ratio:.3g}" if row.ratio and row.ratio < 0.1 else _figure(row.ratio)
        table.add_row(row.name, measured, row.baseline_name, baseline, ratio)
    Console(width=None if sys.stdout.isatty() else 200, markup=False).print(table)


def _figure(value: float | None, unit: str = "") -> str:
    if value is None:
        return ""
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


main()
