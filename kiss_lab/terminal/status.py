"""`kiss status`: asking an emulator for its report, and drawing it."""

import json
import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

from rich.bar import Bar
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from channel_emulator.daemon.operator_port import REQUEST
from channel_emulator.daemon.statistics import STATUS_FORMAT
from kiss_base.dialling import Dialler
from kiss_base.errors import InputError, RunError
from kiss_base.wording import counted
from kiss_lab.runs.folder import natural_order

Report = dict[str, Any]

_REFRESH_S = 0.5
_SILENT_S = 2.0
_LINES_BESIDE_THE_NODES = 8


def ask(dialler: Dialler, timeout_s: float) -> Report:
    socket = dialler.socket
    while socket.poll(0):  # answers that came too late
        socket.recv()
    dialler.send(REQUEST)
    deadline = time.monotonic() + timeout_s
    while not socket.poll(100):
        dialler.check()
        if not time.monotonic() < deadline:
            cause = dialler.trouble or "it is frozen, or this is not its --operator endpoint"
            raise RunError(f"no report from {dialler.endpoint}: {cause}")
    with suppress(ValueError):
        report = json.loads(socket.recv())
        if isinstance(report, dict) and report.get("format") == STATUS_FORMAT:
            return report
    raise InputError(f"{dialler.endpoint} is not the --operator endpoint of this kiss-mac version")


def show(report: Report) -> None:
    Console().print(draw(report))


def follow(dialler: Dialler, report: Report) -> None:
    """Redraw until Ctrl-C, through any restart of the emulator."""
    console = Console()
    rate, trouble = None, ""
    with suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False) as live:
        console.show_cursor()  # Ctrl-Z would leave the shell without one
        while True:
            rows = max(console.height - _LINES_BESIDE_THE_NODES, 1)
            footer = Text(trouble, "bold red") if trouble else Text("Ctrl-C to quit", "dim")
            live.update(Group(draw(report, rate, rows), footer), refresh=True)
            time.sleep(_REFRESH_S)
            try:
                before, report, trouble = report, ask(dialler, _SILENT_S), ""
            except RunError as error:
                rate, trouble = None, str(error)
                continue
            slots, seconds = (report[key] - before[key] for key in ("slot", "uptime_s"))
            rate = slots / seconds if slots >= 0 and seconds > 0 else None


def draw(report: Report, rate: float | None = None, most_rows: int | None = None) -> Group:
    clock = f"{report['slot_ms']:g} ms slots" if report["slot_ms"] else "lockstep"
    pace = "" if rate is None else f", {rate:,.0f} slots/s"
    uptime = timedelta(seconds=round(report["uptime_s"]))
    dropped = ", ".join(f"{kind} {count:,}" for kind, count in report["dropped_messages"].items())
    return Group(
        Text.assemble((report["state"], "bold"), f"   {clock}{pace}   up {uptime}"),
        Text.assemble(
            (f"throughput {report['throughput']:.3f}   fairness {report['fairness']:.3f}", "bold"),
            f"   idle {report['idle']:.0%}   collisions {report['collision']:.0%}",
        ),
        Text(
            f"evictions {report['evictions']:,}   late slots {report['late_slots']:,}"
            f"   dropped messages: {dropped or 'none'}"
        ),
        Text(),
        _node_table(report, most_rows),
    )


def _node_table(report: Report, most_rows: int | None) -> Table:
    nodes = sorted(report["nodes"], key=lambda node: natural_order(node["id"]))
    caption = f"shares of the last {counted(report['window'], 'slot')}"
    if most_rows is not None and len(nodes) > most_rows:
        nodes.sort(key=lambda node: (not _is_silent(node), node["missed"] < 0.01))
        caption += f"; {counted(len(nodes) - most_rows, 'more node')}, which --once lists"
        nodes = nodes[:most_rows]
    table = Table(box=None, pad_edge=False, caption=caption, caption_justify="left")
    table.add_column("node", overflow="fold")
    table.add_column("state", no_wrap=True)
    for heading in ("sent", "missed", "acknowledged", "received"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column(width=16)
    most = max((node["delivered"] for node in nodes), default=0) or 1
    for node in nodes:
        if _is_silent(node):
            state = Text(f"silent {node['silent_s']:.0f} s", "red")
        else:
            state = Text("on air", "green") if node["present"] else Text("waiting", "yellow")
        table.add_row(
            Text(node["id"]),
            state,
            f"{node['attempts']:.1%}",
            Text(f"{node['missed']:.1%}", "red" if node["missed"] >= 0.01 else ""),
            f"{node['delivered']:.1%}",
            f"{node['received']:.1%}" if "received" in node else "-",  # an earlier emulator's
            Bar(most, 0, node["delivered"], color="cyan"),
        )
    return table


def _is_silent(node: Report) -> bool:
    return bool(node["silent_s"] >= _SILENT_S)
