"""Record a release's interface and behaviour, on a CPU with fused multiply-add:

    cd RELEASE && PYTHONPATH=. python PATH/TO/record_behaviour.py VERSION

RELEASE is that release's source, with its extension built. Earlier records are never touched.
"""

import json
import pkgutil
import re
import sys
from pathlib import Path

import behaviour
import interface


def record(folder):
    records = {
        "commands": interface.commands(),
        "settings": interface.settings(),
        "imports": {
            name: interface.describe(pkgutil.resolve_name(name))
            for name in interface.public_names()
        },
        "traces": {
            name: behaviour.trace_sha256(own) for name, own in behaviour.RECORDED_RUNS.items()
        },
        "policy_view": {preset: behaviour.seen_by_a_policy(preset) for preset in behaviour.PRESETS},
    }
    folder.mkdir()
    for name, content in records.items():
        text = json.dumps(content, indent=1)
        # One line for each innermost list.
        text = re.sub(r"\[\n[^][{}]*\]", lambda found: json.dumps(json.loads(found[0])), text)
        (folder / f"{name}.json").write_text(text + "\n")


if __name__ == "__main__":
    record(Path(__file__).parent / f"{sys.argv[1]}-behaviour")
