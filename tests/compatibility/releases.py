"""The releases that are pinned, and what was recorded of their behaviour."""

import json
from pathlib import Path

import pytest

COMMITS = {"0.1.0": "2f23a5d", "0.2.0": "cc2aa45"}
RELEASES = list(COMMITS)


def since(first):
    """Runs a test for this release and the later ones, in place of all."""
    return pytest.mark.parametrize("release", RELEASES[RELEASES.index(first) :])


def only(release):
    return pytest.mark.parametrize("release", [release])


def recorded(release, name):
    return json.loads((Path(__file__).parent / f"{release}-behaviour/{name}.json").read_text())


def each_record(name):
    """Runs a test for each `name` and `old` in a file, and once if releases agree on them."""
    cases = {}
    for release in RELEASES:
        for key, old in recorded(release, name).items():
            case = pytest.param(key, old, id=f"{release} {key}")
            cases.setdefault((key, json.dumps(old)), case)
    return pytest.mark.parametrize(("name", "old"), list(cases.values()))
