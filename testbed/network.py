"""Hosts in network namespaces of their own, which only their agents connect. Needs root."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kiss_base.errors import RunError
from kiss_base.socket_folder import socket_folder
from kiss_lab.runners.processes import KISS
from testbed import transfer

DEVICE = "kiss0"
PATIENCE_S = 180
_ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP

Process = subprocess.Popen[bytes]


def what_is_missing(*programs: str) -> str | None:
    """Why no network can be made here, if none can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root, on Linux"
    if absent := [name for name in ("ip", "ping", *programs) if not shutil.which(name)]:
        return f"these programs are not installed: {', '.join(absent)}"
    if not Path("/dev/net/tun").exists():
        return "there is no /dev/net/tun"
    probe = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True, text=True)
    return f"cannot make a network namespace: {probe.stderr.strip()}" if probe.returncode else None


class Host:
    """Host `number` has the addresses 10.73.0.`number` and fd73::`number`."""

    def __init__(self, name: str, number: int) -> None:
        self.name = name
        self.namespace = f"kiss-ip-{os.getpid()}-{name}"
        self.ipv4, self.ipv6 = f"10.73.0.{number}", f"fd73::{number}"

    def inside(self, *command: object) -> list[str]:
        return ["ip", "netns", "exec", self.namespace, *map(str, command)]

    def run(self, *command: object) -> str:
        """The command's output. It must succeed."""
        done = subprocess.run(
            self.inside(*command), capture_output=True, text=True, timeout=PATIENCE_S
        )
        if done.returncode:
            raise RunError(f"{command[0]} failed on {self.name}: {done.stderr or done.stdout}")
        return done.stdout

    def succeeds(self, *command: object) -> bool:
        done = subprocess.run(self.inside(*command), capture_output=True, timeout=PATIENCE_S)
        return done.returncode == 0

    def add_addresses(self) -> None:
        self.run("ip", "address", "add", f"{self.ipv4}/24", "dev", DEVICE)
        self.run("ip", "address", "add", f"{self.ipv6}/64", "dev", DEVICE)

    def is_listening(self, port: int) -> bool:
        return bool(self.run("ss", "-Hltn", f"sport = {port}"))


class Network:
    def __init__(self, names: Sequence[str], folder: Path) -> None:
        self.hosts = [Host(name, number) for number, name in enumerate(names, 1)]
        self.folder = folder
        self.endpoint = f"ipc://{folder}/channel"
        self._logs: dict[Process, Path] = {}

    def start(self, *command: object) -> Process:
        """In a process group of its own, so that Ctrl-C leaves it to `close`."""
        log = self.folder / f"{len(self._logs)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
            self._logs[process] = log
        return process

    def output(self, process: Process) -> str:
        return self._logs[process].read_text()

    def start_emulator(self, *flags: str) -> Process:
        own = f"--bind={self.endpoint}", f"--out={self.folder}/run"
        return self.start(*KISS, "emulator", *own, f"--nodes={len(self.hosts)}", *flags)

    def start_agent(self, host: Host, *flags: str) -> Process:
        own = f"--id={host.name}", f"--connect={self.endpoint}", f"--tun={DEVICE}"
        return self.start(*host.inside(*KISS, "agent", *own, *flags))

    def start_agents(self, *flags: str, relay: Host | None = None) -> list[Process]:
        """Return once all have joined the channel, and have their addresses."""
        agents = [
            self.start_agent(host, *flags, *["--relay"] * (host is relay)) for host in self.hosts
        ]
        for host, agent in zip(self.hosts, agents, strict=True):
            self.wait_for_log(agent, '"joined"')
            host.add_addresses()
        return agents

    def send_file(self, path: Path, sender: Host, receiver: Host) -> str:
        """Send it over TCP, and return the SHA-256 of what arrived."""
        program = sys.executable, transfer.__file__
        self.start(*receiver.inside(*program, "receive", receiver.ipv4))
        self.wait_until(lambda: receiver.is_listening(transfer.PORT), "the receiver")
        return sender.run(*program, "send", receiver.ipv4, path)

    def wait_for_log(self, process: Process, text: str) -> None:
        self.wait_until(lambda: text in self.output(process), text)

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        """Gives up at once if a process has failed."""
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            for process in self._logs:
                if (process.poll() or 0) > 0:
                    raise RunError(f"a process failed before {what}:\n{self.output(process)}")
            if time.monotonic() > deadline:
                raise RunError(f"gave up waiting for {what}")
            time.sleep(0.1)

    def close(self) -> None:
        for process in self._logs:
            process.kill()
            process.wait()
        for host in self.hosts:  # the device goes with its namespace
            subprocess.run(["ip", "netns", "delete", host.namespace], capture_output=True)


def _ignore_endings() -> None:
    for number in _ENDINGS:
        signal.signal(number, signal.SIG_IGN)


def _interrupt_once(*_: object) -> None:
    _ignore_endings()
    raise KeyboardInterrupt


@contextmanager
def network(names: Sequence[str] = "abc") -> Iterator[Network]:
    """Removes all that it made, even if a signal ends the program."""
    previous = {number: signal.signal(number, _interrupt_once) for number in _ENDINGS}
    try:
        with socket_folder() as folder:
            made = Network(names, Path(folder))
            try:
                for host in made.hosts:
                    subprocess.run(["ip", "netns", "add", host.namespace], check=True)
                    host.run("ip", "link", "set", "lo", "up")
                yield made
            finally:
                _ignore_endings()
                made.close()
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
