"""Plumbing that every daemon needs: errors, logs, files, sockets, seeds. No MAC rule is here."""

from kiss_base.errors import InputError, RunError

__all__ = ["InputError", "RunError"]
