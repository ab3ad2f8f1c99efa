"""Suspensions of any length that take no time, because the processes' clocks jump instead."""

import os
import struct

import psutil

from tests.processes import wait_until

_SITECUSTOMIZE = """
import mmap, struct, time

with open({path!r}, "rb") as file:
    skipped = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)
real_ns = time.monotonic_ns
time.monotonic_ns = lambda: real_ns() + struct.unpack("q", skipped)[0]
time.monotonic = lambda: time.monotonic_ns() / 1e9
"""


class Clock:
    """The monotonic clock of every Python process that is started with `environment`."""

    def __init__(self, folder):
        folder.mkdir()
        self._file, self._skipped_ns = folder / "skipped", 0
        self._file.write_bytes(bytes(8))
        (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE.format(path=str(self._file)))
        search_path = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
        self.environment = {"PYTHONPATH": os.pathsep.join(search_path)}

    def skip(self, seconds, processes):
        """Waits until all of `processes` are stopped, as none may see the jump happen."""
        wait_until_stopped(processes)
        for process in processes:
            assert str(self._file) in {each.path for each in process.memory_maps()}
        self._skipped_ns += seconds * 10**9
        with self._file.open("r+b") as file:
            file.write(struct.pack("q", self._skipped_ns))


def wait_until_stopped(processes):
    wait_until(lambda: {each.status() for each in processes} == {psutil.STATUS_STOPPED}, "a stop")


def family(pid):
    parent = psutil.Process(pid)
    return [parent, *parent.children(recursive=True)]
