"""The report of a sweep."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice

from kiss_base.errors import InputError
from kiss_base.wording import counted
from kiss_lab.metrics import METRICS
from kiss_lab.metrics.catalogue import TOLD
from kiss_lab.report.numbers import metric_text
from kiss_lab.report.page import Page, Table
from kiss_lab.report.sweep_figures import sweep_plots
from kiss_lab.report.sweep_results import SweepResults, setting_text, value_text
from kiss_lab.sweep import SweepTables
from kiss_lab.sweep.headlines import headline_metrics, runs_by_warning

MOST_SHEETS = 4
_MOST_WARNINGS = 10
_MAIN = (
    "attempt_probability",
    "delay_mean",
    "slots_to_converge",
    "slots_to_converge_fairly",
)


def sweep_page(tables: SweepTables, folder_name: str) -> Page:
    statuses = Counter(tables.runs["status"].to_pylist())
    if not statuses["done"]:
        raise InputError(f"no run of the sweep {folder_name} has finished, so it has no results")
    results, headlines = SweepResults(tables), headline_metrics(tables)
    facts = [counted(statuses["done"], "run"), counted(len(tables.seeds), "seed")]
    if len(tables.variants) > 1:
        facts.append(counted(len(tables.variants), "variant"))
    if results.x_axis is not None:
        facts.append(f"over {', '.join([results.x_axis, *results.other_axes])}")
    facts += [setting_text(*pair) for pair in results.fixed.items()]
    page = Page(tables.name or f"Sweep {folder_name}", tables.description, facts)

    if statuses["failed"] or statuses["pending"]:
        page.notices.append(
            f"Of {counted(statuses.total(), 'run')}, {statuses['failed']:,} failed and "
            f"{statuses['pending']:,} had yet to run. The figures leave those out."
        )
    warnings = [f"In {runs}: {text}" for text, runs in runs_by_warning(tables).items()]
    page.notices += warnings[:_MOST_WARNINGS]
    if len(warnings) > _MOST_WARNINGS:
        page.notices.append("The sweep's runs.csv has more warnings.")
    sheets = results.sheets()
    if len(sheets) > MOST_SHEETS:
        shown = sum(map(len, sheets[:MOST_SHEETS]))
        page.notices.append(
            f"The figures show the first {shown} of {len(results.curves):,} curves. "
            "The sweep's results.csv has them all."
        )
    for number, curves in enumerate(islice(sheets, MOST_SHEETS), 1):
        for plot in sweep_plots(results, curves, f"-{number}" if number > 1 else "", headlines):
            part = f" (part {number})" if len(sheets) > 1 else ""
            page.plots.append(plot._replace(title=plot.title + part))

    meanings = [[metric.label, metric.meaning] for metric in METRICS.values()]
    page.tables += [
        _results_table("Results", results, (*headlines, *_MAIN), folded=False),
        _results_table("All metrics", results, METRICS, folded=True),
        Table("What the metrics mean", ["Metric", "Meaning"], meanings, (0, 1), folded=True),
    ]
    if statuses["failed"]:
        page.tables.append(_failures(tables))
    return page


def _results_table(title: str, results: SweepResults, wanted: Iterable[str], folded: bool) -> Table:
    metrics = [name for name in wanted if any(results.has(c, name) for c in results.curves)]
    note = "Mean ± half the 95% interval (Student's t), over the runs in which a metric is defined."
    heads = ["Case", *filter(None, [results.x_axis])]
    rows = []
    for curve in results.curves:
        groups = results.groups_of(curve)
        for part in (curve, *(groups if len(groups) > 1 else ())):
            for x in results.xs:
                runs = results.at(part, x, "throughput").runs
                if runs:
                    estimates = {name: results.at(part, x, name) for name in metrics}
                    figures = [metric_text(n, e.mean, e.margin) for n, e in estimates.items()]
                    names = [results.name(part, [x]), value_text(x)][: len(heads)]
                    rows.append([*names, str(runs), *figures])
    if any(TOLD in row[0] for row in rows):
        note += f" A case marked “{TOLD}” has a baseline that is told the number of nodes."
    return Table(
        title,
        [*heads, "Runs", *(METRICS[name].label for name in metrics)],
        rows,
        (0,) if results.x_is_number else tuple(range(len(heads))),
        note,
        folded,
    )


def _failures(tables: SweepTables) -> Table:
    columns = ["variant", *tables.axes, "seed", "error"]
    rows = [
        [value_text(run[column]) for column in columns]
        for run in tables.runs.select([*columns, "status"]).to_pylist()
        if run["status"] == "failed"
    ]
    return Table("Failed runs", columns, rows, tuple(range(len(columns))))
