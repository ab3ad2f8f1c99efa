import os
from contextlib import ExitStack, closing

import pytest

from kiss_base.errors import InputError
from radio_bridge.flowgraphs import SIMULATED_AIR, gnuradio_python


@pytest.fixture
def gnuradio():
    """GNU Radio's Python."""
    try:
        return gnuradio_python()
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture
def opened():
    """Pass a radio through it to have it closed when the test ends."""
    with ExitStack() as stack:
        yield lambda radio: stack.enter_context(closing(radio))


class Site:
    """The processes of a radio network. Port 0 is the access point's."""

    def __init__(self, python, start, folder):
        self._python, self._start, self._folder = python, start, folder
        self.rx = f"ipc://{folder}/rx"

    def tx(self, port):
        return f"ipc://{self._folder}/tx{port}"

    def node_endpoint(self, port):
        return f"ipc://{self._folder}/node{port}"

    def air(self, stations, *arguments):
        ports = [self.tx(port) for port in range(stations + 1)]
        command = [self._python, SIMULATED_AIR, f"--parent={os.getpid()}"]
        return self._start("--rx", self.rx, *arguments, "--tx", *ports, command=command)

    def _bridge(self, port, *arguments, env):
        common = ["--rx", self.rx, "--tx", self.tx(port), "--set", "bridge.progress_s=0.2"]
        return self._start("bridge", *common, *arguments, env=env)

    def access_point(self, *arguments, env=None):
        return self._bridge(0, "--access-point", *arguments, env=env)

    def bridge(self, port, *arguments, env=None):
        return self._bridge(port, "--bind", self.node_endpoint(port), *arguments, env=env)

    def agent(self, port, *arguments, env=None):
        own = "--connect", self.node_endpoint(port), "--id", port
        return self._start("agent", *own, *arguments, env=env)


@pytest.fixture
def site(gnuradio, start, socket_dir):
    return Site(gnuradio, start, socket_dir)
