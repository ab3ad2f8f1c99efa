"""Tables with arbitrary cells, and their headers compiled for this machine."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from kiss_lab.explain.c_header import to_c_header
from node_agent.methods.robust import weights
from node_agent.methods.robust.table import SchedulerTable
from node_agent.methods.schedule.table import BUSY_FROM, SCHEDULE_CASES, ScheduleLookup
from node_agent.policies.table import LAST_SLOTS, LookupTable

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = [
    *("-Wall", "-Wextra", "-pedantic", "-Werror"),
    *("-Wconversion", "-Wshadow", "-Wdouble-promotion"),
]


def paper_table(mac):
    cells = np.random.default_rng(1).random((4, 2, 4)) * [0.1, 0.2, 0.4, 1]
    cells[0, 0, 2:] = 0, 1
    return LookupTable(
        retries_from=[0, 2],
        idle_from=[0, 1.1, 2.7, 4],
        with_frame=dict(zip(LAST_SLOTS, cells.tolist(), strict=True)),
        without_frame=dict(zip(LAST_SLOTS, (0.1, 0.0, 0.2, 0.3), strict=True)),
        mac=mac,
    )


def schedule_table(**settings):
    """It takes most of its turns and few other slots, and no two cells are alike."""
    cells = np.random.default_rng(1).random((4, len(BUSY_FROM))) * [[0.02], [0.2], [0.1], [0.5]]
    cells[1] = 1 - cells[1]
    transmit = dict(zip(SCHEDULE_CASES, cells.tolist(), strict=True))
    return ScheduleLookup(busy_from=list(BUSY_FROM), transmit=transmit, **settings)


def scheduler_table(**settings):
    return SchedulerTable(weights=weights.read(weights.SHIPPED).tolist(), **settings)


def compile_with(table, source, folder, *flags):
    (folder / "table.h").write_text(to_c_header(table))
    (folder / "main.c").write_text(source)
    command = ["cc", "-std=c99", *STRICT, "main.c", "-o", "main", *flags]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "main"


def load_with(table, source, folder):
    """It is linked with no library at all."""
    flags = [
        "-shared",
        "-fPIC",
        "-ffreestanding",
        "-fno-stack-protector",
        "-nostdlib",
        "-Wl,-zdefs",
    ]
    return ctypes.CDLL(compile_with(table, source, folder, *flags))
