"""The report of a run through GNU Radio, which has a summary and checkpoints but no trace."""

from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.files import read_text
from kiss_base.wording import counted
from kiss_lab.metrics import METRICS
from kiss_lab.report.numbers import metric_text
from kiss_lab.report.page import Page, Table
from kiss_lab.report.weight_figures import add_weights
from kiss_lab.runs.folder import SETTINGS_NAME, SUMMARY_NAME, read_summary
from kiss_lab.runs.summary import Summary, aloha_optimum
from kiss_lab.settings.layers import MAX_FILE_BYTES, read_toml

_COUNTS = ("delivered", "attempts", "missed")


def radio_page(folder: Path) -> Page:
    settings = read_toml(folder / SETTINGS_NAME)
    page = Page(
        title=str(settings.get("name") or f"Run {folder.resolve().name}"),
        description=str(settings.get("description", "")),
        facts=["through GNU Radio"],
        listings={"Settings": read_text(folder / SETTINGS_NAME, MAX_FILE_BYTES)},
    )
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
    remarks = {
        "throughput": f"ALOHA optimum {aloha_optimum(summary['nodes']):.3f}",
        "fairness": "Jain's index",
    }
    page.headlines += [
        (METRICS[name].label, metric_text(name, summary[name]), remarks[name]) for name in remarks
    ]
    rows = [[node["id"], *(f"{node[key]:,}" for key in _COUNTS)] for node in summary["per_node"]]
    note = "Over the second half of the run, as each node's own bridge counted."
    page.tables.append(Table("Nodes", ["Node", *map(str.title, _COUNTS)], rows, note=note))
