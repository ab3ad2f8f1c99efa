"""A run's result, and the figure that it is usually held against."""

from pathlib import Path

from kiss_lab.metrics.measuring import Summary, measure
from kiss_lab.runs.folder import SUMMARY_NAME, is_traceless_radio_run, read_summary

__all__ = ["Summary", "aloha_optimum", "summarise"]


def aloha_optimum(nodes: int) -> float:
    """Throughput of saturated slotted ALOHA when each node knows N and sends with p = 1/N."""
    return float((1 - 1 / nodes) ** (nodes - 1))


def summarise(folder: Path | str) -> Summary:
    """Works on a finished, running or killed run. Rates are over the second half of its slots."""
    folder = Path(folder)
    if is_traceless_radio_run(folder) and (folder / SUMMARY_NAME).exists():
        return read_summary(folder)  # there is no trace to work it out from
    return measure(folder).summary
