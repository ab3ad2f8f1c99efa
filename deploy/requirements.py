"""Print what kiss-mac requires, less PyTorch, as a requirements file for pip.

Only the torch engine uses PyTorch, which is larger than all the rest together.
"""

import re
import tomllib
from pathlib import Path

declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in declared["project"]["dependencies"]:
    if not re.match(r"torch(?![\w.-])", requirement):
        print(requirement)
