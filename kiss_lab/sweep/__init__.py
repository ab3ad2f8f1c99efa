"""A grid of settings times seeds: running it, and reading its tables."""

from kiss_lab.sweep.folder import is_sweep_folder, read_sweep
from kiss_lab.sweep.running import run_sweep
from kiss_lab.sweep.tables import SweepTables

__all__ = ["SweepTables", "is_sweep_folder", "read_sweep", "run_sweep"]
