"""One self-contained page, and its figures as files, for a run or a sweep."""

from kiss_lab.report.writing import write_report

__all__ = ["write_report"]
