"""Finding a scenario by its path."""

from pathlib import Path


def find_scenario(name: str) -> Path:
    return Path(name)
