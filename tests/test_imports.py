"""The import contracts hold, and fail when they should."""

import graphlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "pyproject.toml"
PACKAGES = tomllib.loads(CONFIG.read_text())["tool"]["importlinter"]["root_packages"]
LINT = "from importlinter.cli import lint_imports_command; lint_imports_command(['--no-cache'])"


def lint_imports(folder):
    return subprocess.run([sys.executable, "-c", LINT], cwd=folder, capture_output=True, text=True)


def test_the_contracts_hold():
    result = lint_imports(ROOT)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("file", "imported", "contract"),
    [
        ("node_agent/learner/layout.py", "node_agent.learner.replay", "in a circle BROKEN"),
        ("node_agent/types.py", "node_agent.mac.settings", "layers of node_agent BROKEN"),
    ],
)
def test_a_circle_or_an_upward_import_fails(tmp_path, file, imported, contract):
    shutil.copy(CONFIG, tmp_path)
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.pyc"))
    with (tmp_path / file).open("a") as source:
        source.write(f"import {imported}\n")
    result = lint_imports(tmp_path)
    assert result.returncode == 1
    assert contract in result.stdout


def test_no_circle_passes_through_a_package_itself():
    """import-linter compares siblings, so it misses a circle through their __init__.py."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)
