"""The manual as a reader uses it: the links lead somewhere, and the tutorial works as printed."""

import json
import os
import re
import signal
import subprocess
import sysconfig
from contextlib import suppress

import numpy as np
import pytest

from kiss_lab import simulate
from tests.documents import DOCS, examples

ROOT = DOCS.parent
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md"), *ROOT.glob("deploy/**/*.md")])


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [target for target in targets if "://" not in target]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# The `x` key\n[1](#the-x-key) [2](a.md#y) [3](b.md)\n```\n# y\n```\n")
    assert broken_links(page) == ["a.md#y", "b.md"]


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link for link in links(ROOT / "README.md")}
    assert set(DOCS.glob("*.md")) - linked == set()


def test_every_page_that_a_source_file_names_exists():
    files = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    texts = ((ROOT / name).read_bytes() for name in files if (ROOT / name).is_file())
    named = {name.decode() for text in texts for name in re.findall(rb"\bdocs/(\w+\.md)", text)}
    assert "protocol.md" in named
    assert named - {page.name for page in DOCS.glob("*.md")} == set()


def test_the_manual_is_short_enough_to_finish():
    lengths = [len(page.read_text().split()) for page in DOCS.glob("*.md")]
    assert len(lengths) <= 20
    assert sum(lengths) <= 35_000


@pytest.mark.parametrize("preset", ["lite", "schedule"])
def test_the_learners_example_reads_every_weight(preset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate({"preset": preset, "nodes": 1, "slots": 10, "seed": 1}, "trained")
    shown = {}
    code = examples("learner.md", "python")[-1]
    exec(code, names := {"print": shown.__setitem__})
    assert np.array_equal(np.concatenate([each.ravel() for each in shown.values()]), names["mean"])


def run_in_shell(script, folder):
    """Like a reader's shell, but it stops at the first failure, in the background too."""
    strict = "set -e\nwait() { for job in $(jobs -p); do builtin wait $job; done; }\n"
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    shell = subprocess.Popen(
        ["bash", "-c", strict + script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        start_new_session=True,
    )
    try:
        return shell.wait(timeout=400)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.slow
def test_the_tutorial_works_as_printed(tmp_path):
    # The tests already run in what the first block installs.
    install, enter_folder, *steps = examples("tutorial.md", "sh")
    assert install.startswith("make install")
    (policy,) = examples("tutorial.md", "python")
    save_policy = f"cat > nudge.py <<'END'\n{policy}END\n"
    assert run_in_shell("".join([enter_folder, save_policy, *steps]), tmp_path) == 0

    folder = tmp_path / "tutorial"
    first, network, exported, nudge = (
        json.loads((folder / run / "summary.json").read_text())
        for run in ("first", "network", "exported", "nudge")
    )
    assert first["throughput"] > 0.95
    assert exported["throughput"] == pytest.approx(first["throughput"], abs=0.04)
    assert nudge["throughput"] > 0.3
    assert (network["nodes"], network["slots"]) == (3, 2000)
    assert (folder / "state/a/checkpoint.safetensors").is_file()
    assert (folder / "first/report/report.html").is_file()
    assert "nudge" in (folder / "comparison/report/report.html").read_text()
