"""The report of one run, on the emulator's channel or through GNU Radio, or of one node."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kiss_base.errors import InputError
from kiss_base.files import read_text
from kiss_base.wording import counted
from kiss_lab.metrics import METRICS, measure
from kiss_lab.metrics.belonging import FOREIGN
from kiss_lab.metrics.catalogue import TOLD
from kiss_lab.metrics.collapse import is_collapsed
from kiss_lab.metrics.excerpts import describe
from kiss_lab.metrics.measuring import slots_of
from kiss_lab.metrics.recorded import read_recorded
from kiss_lab.metrics.shortfalls import MATERIAL_SHARE
from kiss_lab.report import node_figures, time_figures, weight_figures
from kiss_lab.report.delay_figure import delay_distribution
from kiss_lab.report.learning_figures import add_learning_curves, learning_curves
from kiss_lab.report.numbers import metric_text
from kiss_lab.report.page import Page, Table
from kiss_lab.report.raster import raster
from kiss_lab.report.schedule_figure import schedule_forming
from kiss_lab.runs.folder import SETTINGS_NAME, SUMMARY_NAME, checkpoints, read_summary
from kiss_lab.runs.radio_record import read_radio_record
from kiss_lab.settings.layers import MAX_FILE_BYTES, Layer, read_toml
from kiss_lab.settings.nested import flattened
from kiss_lab.summary import Summary, aloha_optimum
from node_agent.learner.settings import TRANSFORMER
from node_agent.learning_curve import read_curve

_PER_NODE = ("throughput", "attempt_probability", "failure_rate", "slot_switch_rate", "delay_mean")
_PER_GROUP = ("throughput", "fairness", *_PER_NODE[1:], "drop_share", "energy_per_frame")
_SERVED = ("offered_load", "delivered_share")
_OF_THE_PREDICTOR = (
    "In a robust node, both are those of the predictor. Its scheduler was trained beforehand."
)
# Settings that change how the figures are to be read, with their usual values.
_NOTABLE = {
    "network.model": TRANSFORMER,
    "mac.sensing": "full",
    "mac.deadline": None,
    "channel.feedback_delay": 0,
    "channel.idle_slot": 1,
}


def run_page(folder: Path, window: int | None, slots: slice | None = None) -> Page:
    measured = measure(folder, window, slots)
    summary = measured.summary
    if not summary["slots"]:
        raise InputError(f"the trace in {folder} has no slots, so there is nothing to report")
    page, settings = _blank_page(folder)
    has_checkpoints = bool(checkpoints(folder))
    page.facts += _facts(summary, settings, has_checkpoints)
    if radio := read_radio_record(folder):
        page.facts += radio.facts
    if slots or measured.slots.start:
        page.facts.append(describe(measured.slots))
    page.notices += summary["warnings"]
    page.headlines += _trace_headlines(summary)
    page.tables += _tables(summary)
    page.listings["SHA-256 of the trace"] = summary["trace_sha256"]
    is_short = measured.slots.stop < settings.get("slots", 0)
    if is_short and not slots and not any(FOREIGN in notice for notice in page.notices):
        page.notices.append(
            f"This run stopped early or is still going: its trace has {summary['slots']:,} of "
            f"{settings['slots']:,} slots. The figures cover those."
        )
    page.plots += [
        time_figures.throughput_and_fairness(measured),
        schedule_forming(folder, summary),
    ]
    is_robust = any(group.policy == "robust" for group in read_recorded(folder).members)
    add_learning_curves(page, folder, summary, _OF_THE_PREDICTOR if is_robust else "")
    page.plots += [
        time_figures.attempts(measured),
        raster(folder, summary),
        node_figures.shares(summary),
        node_figures.shares_over_time(measured),
        time_figures.failures(measured),
    ]
    if measured.delays:
        page.plots.append(delay_distribution(measured))
    if has_checkpoints:
        weight_figures.add_weights(page, folder)
    else:
        page.notices.append(
            "The folder has no checkpoints, so no weights are shown. If an emulator wrote it "
            "alone, its node settings are not necessarily those that the agents ran with."
        )
    return page


def radio_page(folder: Path) -> Page:
    """A run through GNU Radio by release 0.1.0 has a summary and checkpoints, but no trace."""
    page, _ = _blank_page(folder)
    page.facts.append("through GNU Radio")
    if (folder / SUMMARY_NAME).exists():
        try:
            _add_radio_result(page, read_summary(folder))
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise InputError(f"{folder / SUMMARY_NAME} is not a summary of `kiss radio`") from None
    else:
        page.notices.append("This run stopped early or is still going, so it has no result.")
    page.notices.append(
        "This is a run of `kiss radio` from a release that kept no trace, so this page has no "
        "curves of the channel. `kiss export` and `kiss explain` work on its checkpoints."
    )
    add_learning_curves(page, folder)
    weight_figures.add_weights(page, folder)
    return page


def node_page(folder: Path) -> Page:
    """The state folder of one agent, which knows nothing of the rest of the channel."""
    curve = read_curve(folder)
    if not curve:
        raise InputError(f"the node in {folder} has run no slots, so there is nothing to report")
    updates = sum(point.updates for point in curve)
    facts = ["one node's state folder", counted(curve[-1].end, "slot"), counted(updates, "update")]
    return Page(f"Node {folder.resolve().name}", "", facts, plots=[learning_curves({"": [curve]})])


def _add_radio_result(page: Page, summary: Summary) -> None:
    page.facts += [
        counted(summary["nodes"], "node"),
        counted(summary["slots"], "slot"),
        f"SNR {summary['snr_db']:g} dB",
        "real time" if summary["real_time"] else "lockstep",
        f"seed {summary['seed']}",
    ]
    page.notices += summary.get("warnings", [])
    page.headlines += _headlines(summary, summary["nodes"], {})
    note = "Over the second half of the run, as each node's own bridge counted."
    counts = ("delivered", "attempts", "missed")
    rows = [[node["id"], *(f"{node[key]:,}" for key in counts)] for node in summary["per_node"]]
    page.tables.append(Table("Nodes", ["Node", *map(str.title, counts)], rows, note=note))


def _blank_page(folder: Path) -> tuple[Page, Layer]:
    """A page with the run's name and settings, and those settings."""
    settings = read_toml(folder / SETTINGS_NAME)
    title = str(settings.get("name") or f"Run {folder.resolve().name}")
    listings = {"Settings": read_text(folder / SETTINGS_NAME, MAX_FILE_BYTES)}
    return Page(title, str(settings.get("description", "")), [], listings=listings), settings


def _headlines(summary: Summary, nodes: int, remarks: dict[str, str]) -> list[tuple[str, str, str]]:
    """Throughput, fairness and any other metric that has a remark."""
    usual = {"throughput": f"ALOHA optimum {aloha_optimum(nodes):.3f}", "fairness": "Jain's index"}
    return _with_figures(summary, usual | remarks)


def _with_figures(summary: Summary, remarks: dict[str, str]) -> list[tuple[str, str, str]]:
    return [
        (METRICS[name].label, metric_text(name, summary[name]), remark)
        for name, remark in remarks.items()
    ]


def _facts(summary: Summary, settings: Layer, has_checkpoints: bool) -> list[str]:
    facts = [counted(summary["nodes"], "node"), counted(summary["slots"], "slot")]
    if summary["groups"]:
        facts.append(counted(len(summary["groups"]), "group"))
    elif has_checkpoints:  # a lone emulator records defaults for what it never learns
        policy, traffic = str(settings.get("policy")), settings.get("traffic")
        facts.append(f"policy {_policy_name(policy, summary)}")
        if policy in ("kiss", "robust"):
            facts.append(f"preset {settings.get('preset')}")
        if formulation := settings.get("formulation"):
            facts.append(f"formulation {Path(str(formulation)).name}")
        if isinstance(traffic, dict):
            facts.append(f"{Path(str(traffic.get('kind'))).name} traffic")
    given = flattened(settings)
    for key, usual in _NOTABLE.items():
        is_known = key.startswith("channel.") or (has_checkpoints and not summary["groups"])
        if is_known and given.get(key, usual) != usual:
            facts.append(f"{key} = {Path(str(given[key])).name}")
    return facts if summary["seed"] is None else [*facts, f"seed {summary['seed']}"]


def _policy_name(policy: str, figures: Summary) -> str:
    return Path(policy).name + (f" ({TOLD})" if figures.get("told_node_count") else "")


def _timing(summary: Summary) -> dict[str, str]:
    """Those of these metrics that say something here, each with a remark."""
    remarks = {}
    if summary["time_throughput"] not in (None, summary["throughput"]):
        remarks["time_throughput"] = "with short idle slots"
    if summary["deadline_share"] is not None:
        remarks["deadline_share"] = "of the frames offered"
    if summary["age_mean"] is not None and not summary["saturated"]:
        remarks["age_mean"] = "slots"
    return remarks


def _trace_headlines(summary: Summary) -> list[tuple[str, str, str]]:
    nodes = max(1, round(summary["nodes_present"] or 0))
    converged = summary["slots_to_converge"]
    remarks = {
        "attempt_probability": f"1/N is {metric_text('attempt_probability', 1 / nodes)}",
        **_timing(summary),
        "delay_mean": "slots",
        "slots_to_converge_fairly": (
            "not settled" if converged is None else f"throughput alone: {converged:,}"
        ),
    }
    if converged is not None and summary["slots_to_converge_fairly"] is None:
        remarks["slots_to_converge_fairly"] = f"not fair; throughput alone: {converged:,}"
    if is_collapsed(summary):
        remarks["slots_to_converge_fairly"] = "collapsed"
    if (summary["missed_share"] or 0) >= MATERIAL_SHARE:
        remarks["throughput"] = f"{summary['missed_share']:.0%} of slots missed"
    if summary["saturated"]:
        return _headlines(summary, nodes, remarks)
    # Only saturated nodes aim for 1/N and for equal shares.
    del remarks["attempt_probability"]
    unsettled = remarks.pop("slots_to_converge_fairly")
    remarks["slots_to_converge"] = unsettled if converged is None else "by throughput"
    leading = {
        "offered_load": "frames a slot",
        "delivered_share": "of the frames offered",
        "throughput": "frames a slot",
        "fairness" if summary["demand_fairness"] is None else "demand_fairness": "Jain's index",
    }
    return _with_figures(summary, leading | remarks)


def _tables(summary: Summary) -> list[Table]:
    middle = slots_of(summary).start + summary["slots"] // 2
    half = f"Over the second half of the run, from slot {middle:,}"
    figures = [
        [metric.label, metric_text(name, summary[name]), metric.meaning]
        for name, metric in METRICS.items()
        if summary[name] is not None
    ]
    tables = [Table("All metrics", ["Metric", "Value", "Meaning"], figures, (0, 2), f"{half}.")]
    names, served = {"id": "Node"}, () if summary["saturated"] else _SERVED
    if summary["groups"]:
        names["group"] = "Group"
        heads = {"name": "Group", "policy": "Policy"}
        keys = ("nodes", *served, "demand_fairness", *_timing(summary), *_PER_GROUP)
        groups = [own | {"policy": _policy_name(own["policy"], own)} for own in summary["groups"]]
        tables.insert(0, _table("Groups", groups, heads, keys, half))
    counts = ("delivered", "attempts", "dropped", "missed")
    keys = (*served, *counts, *_PER_NODE)
    return [*tables, _table("Nodes", summary["per_node"], names, keys, half)]


def _table(
    title: str, rows: list[dict[str, Any]], names: dict[str, str], keys: Sequence[str], half: str
) -> Table:
    keys = [key for key in keys if any(row[key] is not None for row in rows)]
    return Table(
        title,
        [*names.values(), *(METRICS[key].label if key in METRICS else key.title() for key in keys)],
        [
            [*(row[key] for key in names), *(metric_text(key, row[key]) for key in keys)]
            for row in rows
        ],
        tuple(range(len(names))),
        f"{half}.",
        folded=len(rows) > 20,
    )
