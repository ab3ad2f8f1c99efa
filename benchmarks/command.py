"""The `kiss` command, as the benchmarks call it."""

import subprocess

from kiss_lab.runners.processes import KISS

PATIENCE_S = 900


def kiss(*arguments: str) -> str:
    """Return its standard output, or exit with its error."""
    done = subprocess.run([*KISS, *arguments], capture_output=True, text=True, timeout=PATIENCE_S)
    if done.returncode:
        raise SystemExit(done.stderr.splitlines()[-1])
    return done.stdout
