"""The lockstep slot rate of 15 p-aloha daemons, beside a bare pyzmq barrier with 15 clients.

Every network runs over ipc, and the emulator writes its trace. All are started first and then
take turns, the others frozen, so start-up is left out and a slow spell hits them alike.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from benchmarks.rows import Row
from kiss_base.socket_folder import socket_folder
from kiss_lab.runners.processes import LogReader

NODES = 15
CHECKOUT = Path(__file__).parents[1]
_PATIENCE_S = 120


class Network:
    """Processes that run the code in `tree`. The first logs its progress."""

    def __init__(self, commands: list[list[str]], log: Path, stack: ExitStack, tree: Path) -> None:
        self._reader = LogReader(log)
        self._processes: list[psutil.Popen] = []
        stack.callback(self._kill)
        with log.open("wb") as file:
            for command in commands:
                self._processes.append(
                    psutil.Popen(
                        [sys.executable, "-m", *command],
                        cwd=tree,
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.DEVNULL if self._processes else file,
                    )
                )
        self._next_progress()
        self._signal(signal.SIGSTOP)

    def take_turn(self, seconds: float) -> tuple[float, float]:
        """Slots a second, and processor microseconds a slot over all the processes."""
        self._signal(signal.SIGCONT)
        time.sleep(0.2)
        first_slot, began, first_cpu = self._next_progress()
        time.sleep(seconds)
        last_slot, ended, last_cpu = self._next_progress()
        self._signal(signal.SIGSTOP)
        slots = last_slot - first_slot
        return slots / (ended - began), 1e6 * (last_cpu - first_cpu) / slots

    def _next_progress(self) -> tuple[int, float, float]:
        list(self._reader.new_events())
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline and self._processes[0].poll() is None:
            time.sleep(0.01)
            for event in self._reader.new_events():
                if event["event"] == "progress":
                    cpu = sum(sum(process.cpu_times()[:2]) for process in self._processes)
                    at = datetime.fromisoformat(event["timestamp"]).timestamp()
                    return event["slot"], at, cpu
        raise RuntimeError(f"{self._processes[0].args} made no progress")

    def _signal(self, number: int) -> None:
        for process in self._processes:
            process.send_signal(number)

    def _kill(self) -> None:
        for process in self._processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


def barrier(stack: ExitStack, hub: str) -> Network:
    folder = stack.enter_context(socket_folder())
    endpoint = f"ipc://{folder}/{hub}"
    commands = [["benchmarks.barrier", hub, endpoint, str(NODES)]]
    commands += [["benchmarks.barrier", "client", endpoint]] * NODES
    return Network(commands, folder / f"{hub}.log", stack, CHECKOUT)


def daemons(stack: ExitStack, tree: Path = CHECKOUT) -> Network:
    folder = stack.enter_context(socket_folder())
    endpoint = f"ipc://{folder}/channel"
    emulator = ["kiss_lab", "emulator", f"--bind={endpoint}", f"--nodes={NODES}"]
    emulator += [f"--out={folder}", "--set=emulator.progress_s=0.5"]
    emulator += ["--set=emulator.timeout_s=600"]
    agent = ["kiss_lab", "agent", f"--connect={endpoint}", "--policy=p-aloha", "--preset=lite"]
    agent += ["--seed=1", f"--set=p_aloha.p={1 / NODES}"]
    commands = [emulator, *([*agent, f"--id={index}"] for index in range(NODES))]
    tied = [[*command, f"--launcher={os.getpid()}"] for command in commands]
    return Network(tied, folder / "emulator.log", stack, tree)


def take_turns(networks: list[Network], turns: int, seconds: float) -> list[list[float]]:
    """For each network, the medians of what `take_turn` returns."""
    rounds = [[network.take_turn(seconds) for network in networks] for _ in range(turns)]
    return np.median(rounds, axis=0).tolist()


def measure() -> list[Row]:
    with ExitStack() as stack:
        networks = [daemons(stack), barrier(stack, "hub"), barrier(stack, "lean-hub")]
        (rate, cpu), (bare, bare_cpu), (lean, _) = take_turns(networks, turns=5, seconds=2.0)
    name, baseline = f"{NODES} p-aloha daemons, lockstep", "bare pyzmq barrier"
    return [
        Row(name, rate, "slots/s", baseline, bare),
        Row(name, rate, "slots/s", "the barrier, no multipart calls", lean),
        Row(f"{name}: CPU", cpu, "us/slot", baseline, bare_cpu),
    ]
