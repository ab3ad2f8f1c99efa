"""Print what kiss-mac requires, less PyTorch, as a requirements file for pip.

Only the torch engine uses PyTorch, which is larger than all the rest together.
"""

import argparse
import re
import tomllib
from pathlib import Path

# For traces, reports, sweeps and ONNX files.
NOT_ON_A_NODE = {"cloudpickle", "jinja2", "matplotlib", "onnx", "onnxruntime", "pyarrow"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--node", action="store_true", help="only what an agent and a bridge need")
left_out = {"torch", *(NOT_ON_A_NODE if parser.parse_args().node else ())}
declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in declared["project"]["dependencies"]:
    if re.split(r"[^\w.-]", requirement)[0] not in left_out:
        print(requirement)
