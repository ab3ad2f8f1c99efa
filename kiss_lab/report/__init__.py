"""One self-contained page, and its figures as files, for a run or a sweep."""

from kiss_lab.report.column_figure import plot_sweep
from kiss_lab.report.writing import write_report

__all__ = ["plot_sweep", "write_report"]
