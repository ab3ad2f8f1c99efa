"""The files of an explanation."""

import csv
import io
import json
import os
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.files import check_writable
from kiss_lab.explain.c_header import to_c_header
from kiss_lab.explain.explanation import Explanation, FeatureExplanation
from kiss_lab.explain.figure import feature_plot, findings_plot, policy_plot
from kiss_lab.report.writing import write_files

TABLE_NAME = "table.json"
FILE_NAMES = (TABLE_NAME, "table.h", "policy.png", "policy.svg", "states.csv", "explanation.json")


def check_output(folder: Path, replace: bool) -> None:
    """Before the work. A table may have been edited, or be in use, so it is kept unless asked."""
    if os.path.isfile(folder):  # noqa: PTH113 - Path.is_file raises for an overlong name
        raise InputError(f"--out takes a folder, and {folder} is a file")
    check_writable(folder, folder=True)
    for name in FILE_NAMES:
        check_writable(folder / name)
        if (folder / name).exists() and not replace:
            raise InputError(f"{folder / name} exists; choose another --out or pass --force")


def write_explanation(explanation: Explanation | FeatureExplanation, folder: Path) -> None:
    content = explanation.as_dict()
    states = io.StringIO()
    writer = csv.DictWriter(states, content["states"][0], lineterminator="\n")
    writer.writeheader()
    for row in content["states"]:
        # A spreadsheet would take a name such as "=x" for a formula.
        is_formula = row.get("feature", "").lstrip().startswith(tuple("=+-@"))
        writer.writerow(row | {"feature": f"'{row['feature']}"} if is_formula else row)
    files = {
        "states.csv": states.getvalue().encode(),
        "explanation.json": json.dumps(content, indent=2).encode() + b"\n",
    }
    if isinstance(explanation, Explanation):
        plot = policy_plot(explanation.visits, len(explanation.plan.nodes))
    elif explanation.findings:
        plot = findings_plot(explanation.findings)
    else:
        plot = feature_plot(explanation.features)
    if explanation.with_table is not None:
        files[TABLE_NAME] = explanation.table.to_json().encode()
        files["table.h"] = to_c_header(explanation.table).encode()
    write_files(folder, files | {"policy.png": plot.png, "policy.svg": plot.svg})
