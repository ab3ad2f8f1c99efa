"""Which faults strike, and how each is caused and ended."""

import random
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from typing import NamedTuple

from benchmarks.soak.network import EMULATOR, NODES, WITH_APPLICATION, Network

# In seconds. Freezes and cuts fall on both sides of the 10 s after which a node is evicted.
_LENGTHS = {"kill": (1, 10), "stop": (1, 10), "freeze": (2, 25), "cut": (2, 25)}
_OF_NODES = [("kill", None), ("freeze", None), ("cut", None)]
_OF_THE_EMULATOR = [("kill", EMULATOR), ("stop", EMULATOR)]


class Fault(NamedTuple):
    kind: str
    victim: str
    seconds: float


def draw_faults(count: int, seed: int) -> list[Fault]:
    """The emulator restarts only in the first half, so that one lives long enough to leak."""
    rng = random.Random(seed)
    early = list(islice(cycle(_OF_THE_EMULATOR + _OF_NODES), (count + 1) // 2))
    late = list(islice(cycle(_OF_NODES), count // 2))
    rng.shuffle(early)
    rng.shuffle(late)
    # A kill costs a node with an application the most, as it loses frames and notices.
    victims = {"kill": WITH_APPLICATION, "freeze": NODES, "cut": NODES}
    return [
        Fault(kind, victim or rng.choice(victims[kind]), round(rng.uniform(*_LENGTHS[kind]), 1))
        for kind, victim in early + late
    ]


@contextmanager
def causing(fault: Fault, network: Network) -> Iterator[None]:
    if fault.kind == "cut":
        network.cut(fault.victim)
        yield
        network.cut(None)
    elif fault.kind == "freeze":
        process = network.running[fault.victim].process
        process.send_signal(signal.SIGSTOP)
        yield
        process.send_signal(signal.SIGCONT)
    else:
        network.end(fault.victim, signal.SIGKILL if fault.kind == "kill" else signal.SIGTERM)
        yield
        network.start(fault.victim)
