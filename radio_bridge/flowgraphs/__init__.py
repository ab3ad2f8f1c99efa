"""Scripts for GNU Radio's own Python. Each stands alone, so it can be copied to another host."""

import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from kiss_base.errors import InputError

SIMULATED_AIR = Path(__file__).with_name("simulated_air.py")
USRP = Path(__file__).with_name("usrp.py")


@cache
def gnuradio_python(named: str | None = None) -> str:
    """A Python that has GNU Radio. A distribution's build serves only the system's Python."""
    for candidate in [named] if named else ["/usr/bin/python3", sys.executable, "python3"]:
        if python := shutil.which(candidate):
            probe = [python, "-c", "from gnuradio import gr, zeromq"]
            if subprocess.run(probe, capture_output=True, check=False).returncode == 0:
                return python
    if named:
        raise InputError(f"{named} is not a Python that can import gnuradio")
    raise InputError(
        "GNU Radio is not installed: install 3.10 (on Debian, `apt install gnuradio`), "
        "or name its Python with --python"
    )
