"""A summary as people read it."""

import json
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from kiss_base.wording import counted, harmless, printable
from kiss_lab.metrics.catalogue import TOLD
from kiss_lab.summary import Summary, aloha_optimum

_WIDTH = 100
_AGES = ("age_mean", "age_peak")


def print_result(summary: Summary, folder: Path | None, as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    stopped = "" if summary["complete"] else " (stopped early)"
    size = f"{counted(summary['nodes'], 'node')}, {counted(summary['slots'], 'slot')}"
    print(f"{size}{stopped}, seed {summary['seed']}")
    present = sum(1 for node in summary["per_node"] if node["slots_present"])
    if present:
        print("Over the second half:")
        print(*_headline(summary, present), *_timing(summary), sep="\n")
        if summary.get("real_time") and (capacity := summary.get("capacity_bit_s")):
            goodput = summary["throughput"] * capacity
            print(f"  goodput     {goodput:,.0f} bit/s  (if every frame had bridge.frame_bytes)")
    for warning in summary.get("warnings", ()):
        lines = textwrap.wrap(
            f"Warning: {harmless(warning)}", _WIDTH, break_long_words=False, break_on_hyphens=False
        )
        print(*lines, sep="\n  ")
    if len(summary.get("groups", ())) > 1:
        _print_groups(summary["groups"])
    elif summary.get("told_node_count"):
        print("This baseline is told the number of nodes.")
    if summary.get("slots_to_converge") is not None and not summary.get("saturated", True):
        print(f"Slots to converge: {summary['slots_to_converge']:,}")  # equal shares are no aim
    elif summary.get("slots_to_converge") is not None:
        fairly = summary["slots_to_converge_fairly"]
        shares = "not reached" if fairly is None else f"{fairly:,}"
        alone = f"{summary['slots_to_converge']:,} for throughput alone"
        print(f"Slots to converge fairly: {shares} ({alone})")
    if folder is not None:
        print(f"The run is saved in {folder}")


def _headline(summary: Summary, nodes: int) -> Iterator[str]:
    throughput = f"  throughput  {summary['throughput']:.3f}"
    equal_shares = f"  fairness    {summary['fairness']:.3f}  (Jain's index; 1 is equal shares)"
    if summary.get("saturated", True):
        optimum = f"{counted(nodes, 'node')} is {aloha_optimum(nodes):.3f}"
        yield f"{throughput}  (the slotted-ALOHA optimum for {optimum})"
        yield equal_shares
        return
    yield f"  offered     {summary['offered_load']:.3f}  (frames a slot)"
    if (share := summary["delivered_share"]) is not None:
        rest = f"; {1 - share:.1%} were lost or are still waiting" if share < 0.9995 else ""
        yield f"  delivered   {share_text(share):5}  (of those frames{rest})"
    yield f"{throughput}  (frames delivered a slot)"
    if (fair := summary["demand_fairness"]) is None:
        yield equal_shares
    else:
        equal = f"{summary['fairness']:.3f} against equal shares"
        yield f"  fairness    {fair:.3f}  (Jain's index against each node's demand; {equal})"


def _timing(summary: Summary) -> Iterator[str]:
    if (in_time := _time_throughput(summary)) is not None:
        yield f"  in time     {in_time:.3f}  (throughput with idle slots of channel.idle_slot)"
    if (share := summary.get("deadline_share")) is not None:
        yield f"  deadlines   {share_text(share):5}  (of the frames offered met mac.deadline)"
    if not summary.get("saturated", True) and (age := summary.get("age_mean")) is not None:
        peak = (
            "" if summary["age_peak"] is None else f"; its mean peak is {summary['age_peak']:,.1f}"
        )
        yield f"  age         {age:<5,.1f}  (the mean age of information, in slots{peak})"


def _time_throughput(figures: Summary) -> float | None:
    """None if it says no more than the throughput does."""
    in_time: float | None = figures.get("time_throughput")
    return None if in_time == figures["throughput"] else in_time


def share_text(share: float) -> str:
    """Frames that waited since the first half can take the share of the second a little past 1."""
    return "100%" if share >= 0.9995 else f"{share:.1%}"


def _served(group: Summary) -> tuple[str, str]:
    if group.get("saturated", True):
        return "saturated", ""
    load, share = group["offered_load"], group["delivered_share"]
    return (
        "" if load is None else f"offered {load:.3f}",
        "" if share is None else f"delivered {share_text(share)}",
    )


def _fairness(group: Summary) -> float:
    against_demand: float | None = group.get("demand_fairness")
    return float(group["fairness"]) if against_demand is None else against_demand


def _print_groups(groups: list[Summary]) -> None:
    has_demand = not all(group.get("saturated", True) for group in groups)
    rows = [
        (
            group["name"],
            Path(group["policy"]).name + f" ({TOLD})" * group.get("told_node_count", False),
            counted(group["nodes"], "node"),
            *(_served(group) if has_demand else ()),
            f"throughput {group['throughput']:.3f}",
            f"fairness {_fairness(group):.3f}",
        )
        for group in groups
    ]
    print("By group:")
    print_columns(rows)
    columns = [cells for cells in zip(*map(_group_timing, groups), strict=True) if any(cells)]
    if columns:
        print("Timing by group:")
        print_columns(list(zip([group["name"] for group in groups], *columns, strict=True)))


def _group_timing(group: Summary) -> tuple[str, ...]:
    in_time, share = _time_throughput(group), group.get("deadline_share")
    age, peak = (None if group.get("saturated") else group.get(key) for key in _AGES)
    return (
        "" if in_time is None else f"throughput in time {in_time:.3f}",
        "" if age is None else f"age {age:,.1f}",
        "" if peak is None else f"peak {peak:,.1f}",
        "" if share is None else f"deadlines met {share_text(share)}",
    )


def print_columns(rows: Sequence[Sequence[str]]) -> None:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=False)]
    for row in rows:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def _own_command() -> str:
    """How to call this program again, also from a virtual environment that is not active."""
    called = Path(sys.argv[0])
    if called.name != "kiss" or shutil.which("kiss") == str(called):
        return "kiss"
    return str(called.relative_to(Path.cwd()) if called.is_relative_to(Path.cwd()) else called)


def print_next_steps(folder: Path, learning_node: str | None, stateful: bool = False) -> None:
    command = _own_command()
    quoted = shlex.quote(f"./{folder}" if str(folder).startswith("-") else str(folder))
    print(f"See it:           {command} report {quoted}")
    if learning_node is not None:
        flags = f"--node {learning_node}{' --stateful' * stateful} -o policy.onnx"
        print(f"Export a policy:  {command} export {quoted} {flags}")
