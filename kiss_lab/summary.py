"""The import path of release 0.1.0."""

from kiss_lab.runs.summary import Summary, aloha_optimum, summarise

__all__ = ["Summary", "aloha_optimum", "summarise"]
