"""The loop that puts stand-in modems on pseudo-terminals, in real time."""

import select
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Protocol

from kiss_base.errors import InputError, attempting
from kiss_base.files import make_folder
from kiss_base.realtime import avoid_pauses
from kiss_base.sockets import TICK_S
from kiss_base.stop import Stop
from radio_bridge.stand_ins.terminal import Terminal


class Modems(Protocol):
    @property
    def waitables(self) -> Sequence[int]:
        """File descriptors that become readable when `advance` has work."""

    @property
    def next_due(self) -> float:
        """When `advance` has work in any case."""

    def write(self, name: str, data: bytes, now: float) -> None:
        """A host has written to its modem."""

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """What the modems have for their hosts by now."""


@contextmanager
def plugged_in(folder: Path, names: Iterable[str]) -> Iterator[dict[str, Terminal]]:
    """A terminal for each name, which a link of that name in `folder` leads to meanwhile."""
    make_folder(folder)
    with ExitStack() as stack:
        terminals = {}
        for name in names:
            link = folder / name
            if link.is_symlink() or link.exists():
                raise InputError(f"{link} exists; if no stand-in is using it, remove it")
            terminals[name] = stack.enter_context(closing(Terminal()))
            with attempting(f"make {link}"):
                link.symlink_to(terminals[name].device)
            stack.callback(link.unlink, missing_ok=True)
        yield terminals


def serve(modems: Modems, terminals: Mapping[str, Terminal], stop: Stop) -> None:
    names = {terminal.fileno(): name for name, terminal in terminals.items()}
    watched = [*names, *modems.waitables]
    avoid_pauses()
    while not stop.requested:
        wait = min(max(modems.next_due - time.monotonic(), 0.0), TICK_S)
        readable, _, _ = select.select(watched, [], [], wait)  # poll would round up to 1 ms
        now = time.monotonic()
        for name, data in modems.advance(now):
            terminals[name].write(data)
        for name in (names[each] for each in readable if each in names):
            modems.write(name, terminals[name].read(), now)
        stop.check_parent()
