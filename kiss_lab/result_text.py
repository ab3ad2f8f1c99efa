"""A summary as people read it."""

import json
import shlex
from pathlib import Path

from kiss_lab.summary import Summary, aloha_optimum


def print_result(summary: Summary, folder: Path | None, as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    stopped = "" if summary["complete"] else " (stopped early)"
    print(f"{summary['nodes']} nodes, {summary['slots']:,} slots{stopped}, seed {summary['seed']}")
    present = sum(1 for node in summary["per_node"] if node["slots_present"])
    if present:
        print("Over the second half:")
        print(
            f"  throughput  {summary['throughput']:.3f}  "
            f"(the slotted-ALOHA optimum for {present} nodes is {aloha_optimum(present):.3f})"
        )
        print(f"  fairness    {summary['fairness']:.3f}  (Jain's index; 1 is equal shares)")
    if folder is not None:
        print(f"The run is saved in {folder}")


def print_next_steps(command: str, folder: Path, learning_node: str | None) -> None:
    quoted = shlex.quote(str(folder))
    print(f"See it:           {command} report {quoted}")
    if learning_node is not None:
        print(f"Export a policy:  {command} export {quoted} --node {learning_node} -o policy.onnx")
