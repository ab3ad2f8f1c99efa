import os
import signal
import sys
from typing import NamedTuple

import pytest
import structlog

from kiss_base.socket_folder import socket_folder
from kiss_lab.cli import main
from tests.clock import Clock
from tests.processes import KISS, Process
from tests.terminal import Terminal

for variable in [name for name in os.environ if name.startswith("KISS_")]:
    del os.environ[variable]
# A shell starts a background job with these ignored, which the commands under test would inherit.
for number, handler in {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGQUIT: signal.SIG_DFL,
}.items():
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, handler)


class Finished(NamedTuple):
    code: int
    stdout: str
    stderr: str


@pytest.fixture
def kiss(tmp_path, monkeypatch, capsys):
    """Call the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["kiss", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_info:
            main()
        return Finished(exit_info.value.code or 0, *capsys.readouterr())

    yield call
    structlog.contextvars.clear_contextvars()


@pytest.fixture
def start(tmp_path):
    """Start `kiss ARGUMENTS` as a process, which is killed when the test ends."""
    started = []

    def start_process(*arguments, command=KISS, env=None):
        stem = tmp_path / f"process-{len(started)}"
        started.append(Process([*command, *arguments], stem, env, cwd=tmp_path))
        return started[-1]

    yield start_process
    for process in started:
        process.popen.kill()
        process.wait()


@pytest.fixture
def terminal(tmp_path):
    """Run a command in a terminal. All that it starts is killed when the test ends."""
    opened = []

    def open_terminal(*command):
        opened.append(Terminal(command, tmp_path))
        return opened[-1]

    yield open_terminal
    for each in opened:
        each.close()


@pytest.fixture
def clock(tmp_path, monkeypatch):
    """The clock of the processes that the test goes on to start."""
    clock = Clock(tmp_path / "clock")
    for name, value in clock.environment.items():
        monkeypatch.setenv(name, value)
    return clock


@pytest.fixture
def socket_dir():
    """A folder whose name is short enough for ipc addresses."""
    with socket_folder() as folder:
        yield folder


@pytest.fixture
def endpoint(socket_dir):
    return f"ipc://{socket_dir}/channel"
