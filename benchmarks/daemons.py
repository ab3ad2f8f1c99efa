"""The lockstep slot rate of 15 p-aloha daemons, beside a bare pyzmq barrier with 15 clients.

Every network runs over ipc, and the emulator writes its trace. All are started first and then
take turns, the others frozen, so start-up is left out and a slow spell hits them alike.
"""

import os
import signal
import sys
import time
from contextlib import ExitStack, chdir
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from benchmarks.command import next_progress
from benchmarks.rows import Row
from kiss_base.socket_folder import socket_folder
from kiss_lab.runners.processes import Child, supervised

NODES = 15
CHECKOUT = Path(__file__).parents[1]
_PYTHON = (sys.executable, "-m")


class Network:
    """Processes that run the code in `tree`. The first logs its progress."""

    def __init__(self, commands: list[list[str]], logs: Path, stack: ExitStack, tree: Path) -> None:
        self._children = stack.enter_context(supervised())
        with chdir(tree):
            for index, command in enumerate(commands):
                self._children.append(Child(command[1], command, logs / f"{index}.log", _PYTHON))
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
        event = next_progress(self._children[0], self._children[0].log)
        cpu = sum(sum(psutil.Process(each.process.pid).cpu_times()[:2]) for each in self._children)
        return event["slot"], datetime.fromisoformat(event["timestamp"]).timestamp(), cpu

    def _signal(self, number: int) -> None:
        for child in self._children:
            child.process.send_signal(number)


def barrier(stack: ExitStack, hub: str) -> Network:
    folder = stack.enter_context(socket_folder())
    endpoint = f"ipc://{folder}/{hub}"
    commands = [["benchmarks.barrier", hub, endpoint, str(NODES)]]
    commands += [["benchmarks.barrier", "client", endpoint]] * NODES
    return Network(commands, folder, stack, CHECKOUT)


def daemons(stack: ExitStack, tree: Path = CHECKOUT) -> Network:
    folder = stack.enter_context(socket_folder())
    endpoint = f"ipc://{folder}/channel"
    emulator = ["kiss_lab", "emulator", f"--bind={endpoint}", f"--nodes={NODES}"]
    emulator += [f"--out={folder}", "--set=emulator.progress_s=0.25"]
    emulator += ["--set=emulator.timeout_s=600"]
    agent = ["kiss_lab", "agent", f"--connect={endpoint}", "--policy=p-aloha", "--preset=lite"]
    agent += ["--seed=1", f"--set=p_aloha.p={1 / NODES}"]
    commands = [emulator, *([*agent, f"--id={index}"] for index in range(NODES))]
    tied = [[*command, f"--launcher={os.getpid()}"] for command in commands]
    return Network(tied, folder, stack, tree)


def take_turns(networks: list[Network], turns: int, seconds: float) -> list[list[float]]:
    """For each network, the medians of what `take_turn` returns."""
    rounds = [[network.take_turn(seconds) for network in networks] for _ in range(turns)]
    medians: list[list[float]] = np.median(rounds, axis=0).tolist()
    return medians


def measure(_scratch: Path) -> list[Row]:
    with ExitStack() as stack:
        networks = [daemons(stack), barrier(stack, "hub"), barrier(stack, "lean-hub")]
        (rate, cpu), (bare, bare_cpu), (lean, _) = take_turns(networks, turns=7, seconds=0.7)
    name, baseline = f"{NODES} p-aloha daemons, lockstep", "bare pyzmq barrier"
    return [
        Row(name, rate, "slots/s", baseline, bare),
        Row(name, rate, "slots/s", "the barrier, no multipart calls", lean),
        Row(f"{name}: CPU", cpu, "us/slot", baseline, bare_cpu),
    ]
