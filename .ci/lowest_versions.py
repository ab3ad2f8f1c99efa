"""Print the lowest version that pyproject.toml allows of each requirement, for pip.

torch and torchrl are left out: old torch releases on PyPI are CUDA builds of several gigabytes.
"""

import re
import sys
import tomllib
from pathlib import Path

declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
extras = declared["project"]["optional-dependencies"]
requirements = [
    *declared["build-system"]["requires"],
    *declared["project"]["dependencies"],
    *(each for name in extras if name != "dev" for each in extras[name]),
]
for requirement in requirements:
    bound = re.fullmatch(r"([\w.\[\],-]+)>=([\w.]+)(,[^;]*)?(;.*)?", requirement)
    if bound is None:
        sys.exit(f"pyproject.toml: write {requirement!r} as NAME>=LOWEST")
    name, lowest, _, marker = bound.groups("")
    if name not in ("torch", "torchrl"):
        print(f"{name}=={lowest}{marker}")
