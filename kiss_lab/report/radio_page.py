"""The report of a run through GNU Radio, which has a summary and checkpoints but no trace."""

from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.wording import counted
from kiss_lab.report.page import Page, Table
from kiss_lab.report.run_page import blank_run_page, headlines
from kiss_lab.report.weight_figures import add_weights
from kiss_lab.runs.folder import SUMMARY_NAME, read_summary
from kiss_lab.summary import Summary

_COUNTS = ("delivered", "attempts", "missed")


def radio_page(folder: Path) -> Page:
    page, _ = blank_run_page(folder)
    page.facts.append("through GNU Radio")
    if (folder / SUMMARY_NAME).exists():
        try:
            _add_result(page, read_summary(folder))
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise InputError(f"{folder / SUMMARY_NAME} is not a summary of `kiss radio`") from None
    else:
        page.notices.append("This run stopped early or is still going, so it has no result.")
    page.notices.append(
        "This is a run of `kiss radio`. No process of such a run sees the whole channel, so it "
        "has no trace, and this page has no curves over time. `kiss export` and `kiss explain` "
        "work on its checkpoints."
    )
    add_weights(page, folder)
    return page


def _add_result(page: Page, summary: Summary) -> None:
    page.facts += [
        counted(summary["nodes"], "node"),
        counted(summary["slots"], "slot"),
        f"SNR {summary['snr_db']:g} dB",
        "real time" if summary["real_time"] else "lockstep",
        f"seed {summary['seed']}",
    ]
    page.notices += summary.get("warnings", [])
    page.headlines += headlines(summary, summary["nodes"], {})
    rows = [[node["id"], *(f"{node[key]:,}" for key in _COUNTS)] for node in summary["per_node"]]
    note = "Over the second half of the run, as each node's own bridge counted."
    page.tables.append(Table("Nodes", ["Node", *map(str.title, _COUNTS)], rows, note=note))
