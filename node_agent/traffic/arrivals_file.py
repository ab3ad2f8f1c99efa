"""A user's file of arrivals, be it a table or a packet capture, as frames by node and slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path

from kiss_base import table
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.wording import counted
from node_agent.traffic import capture
from node_agent.traffic.rows import MAX_ROWS, Rows
from node_agent.traffic.senders import number_senders
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.table import read_table

MAX_BYTES = table.MAX_BYTES
MAX_CAPTURE_BYTES = capture.MAX_BYTES
MAX_LINES = MAX_ROWS

_NODES_SHOWN = 1000
_ADDRESSES_SHOWN = 4


@dataclass(frozen=True, eq=False)
class Arrivals:
    # Each row's slot and then its frames, packed. The key is None if the file names no senders.
    by_node: Mapping[str | None, Sequence[int]]
    last_slot: int
    addresses: Mapping[str, Sequence[str]]  # by node, if the file has addresses and not ids
    warnings: Sequence[str]
    notes: Sequence[str] = ()

    def key_of(self, node_id: str) -> str | None:
        """Where `by_node` has this node's rows, if anywhere. Its id may also be its address."""
        node = table.plain_id(node_id)
        if None in self.by_node:
            return None
        return node if node in self.by_node else self._node_by_address.get(node, node)

    def of(self, node_id: str) -> dict[int, int]:
        """The frames that arrive at one node, by slot. Other nodes may share this very dict."""
        key = self.key_of(node_id)
        return self._for_everyone if key is None else _by_slot(self.by_node.get(key, ()))

    @cached_property
    def _for_everyone(self) -> dict[int, int]:
        return _by_slot(self.by_node[None])

    @cached_property
    def _node_by_address(self) -> dict[str, str]:
        return {name: node for node, own in reversed(list(self.addresses.items())) for name in own}


def _by_slot(rows: Sequence[int]) -> dict[int, int]:
    by_slot: dict[int, int] = {}
    for slot, frames in zip(rows[::2], rows[1::2], strict=True):
        by_slot[slot] = by_slot.get(slot, 0) + frames
    return by_slot


def arrivals_of(settings: TrafficSettings) -> Arrivals:
    """The file that `settings` names, checked against them, with its address map logged."""
    path = Path(settings.file or "")
    arrivals = read_arrivals(path, settings.slot_ms)
    if settings.period is not None and arrivals.last_slot >= settings.period:
        raise InputError(
            f"{path} goes up to slot {arrivals.last_slot:,}, so traffic.period must be above "
            f"that, not {settings.period:,}"
        )
    _announce(path, arrivals)
    return arrivals


@lru_cache(maxsize=16)  # once, however many nodes or runs of a sweep share the file
def _announce(path: Path, arrivals: Arrivals) -> None:
    for warning in arrivals.warnings:
        log.warning(warning, file=str(path))
    for note in arrivals.notes:
        log.info(note, file=str(path))
    if arrivals.addresses:
        shown = islice(arrivals.addresses.items(), _NODES_SHOWN)
        log.info(
            f"the senders become {counted(len(arrivals.addresses), 'node')}",
            file=str(path),
            nodes={node: _label(addresses) for node, addresses in shown},
        )


def _label(addresses: Sequence[str]) -> str:
    first, *others = addresses
    if len(others) > _ADDRESSES_SHOWN:
        others[_ADDRESSES_SHOWN:] = [f"{len(others) - _ADDRESSES_SHOWN:,} more"]
    return f"{first} ({', '.join(others)})" if others else first


def read_arrivals(path: Path, slot_ms: float | None = None) -> Arrivals:
    """`slot_ms` is the length of a slot, which a file with times needs."""
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not path.is_file():
        raise InputError(f"{path} is not a regular file, which each node could read for itself")
    return _parse(path, slot_ms, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)  # the nodes of an in-process run all ask for the same file
def _parse(path: Path, slot_ms: float | None, version: object) -> Arrivals:
    rows = _read_rows(path)
    slots = _slots(rows, slot_ms, path)
    warnings = list(rows.warnings)
    if slot_ms is not None and not rows.timed:
        warnings.append("traffic.slot_ms has no effect, as the file gives slots and not times")

    nodes: Sequence[str | None] = [None] * len(slots)
    addresses: dict[str, list[str]] = {}
    if rows.senders is not None:
        in_time = sorted(range(len(slots)), key=rows.when.__getitem__)
        node_of, addresses = number_senders(list(dict.fromkeys(rows.senders[i] for i in in_time)))
        nodes = [node_of.get(sender, "") for sender in rows.senders]
    by_node: dict[str | None, list[int]] = {}
    for node, slot, frames in zip(nodes, slots, rows.frames, strict=True):
        by_node.setdefault(node, []).extend((slot, frames))

    if nameless := len(by_node.pop("", ())) // 2:
        if not by_node:
            raise InputError(f"no packet in {path} has a source address")
        packets = counted(len(slots), "packet")
        warnings.append(f"no source address in {nameless:,} of {packets}; those are left out")
    last_slot = max(max(own[::2]) for own in by_node.values())
    return Arrivals(by_node, last_slot, addresses, warnings, rows.notes)


def _slots(rows: Rows, slot_ms: float | None, path: Path) -> list[int]:
    if not rows.timed:
        return rows.when
    if slot_ms is None and rows.slots:
        return [slot - rows.slots[0] for slot in rows.slots]
    if slot_ms is None:
        raise InputError(
            f"{path} gives times, so traffic.slot_ms is needed to turn them into slots; add "
            "--set traffic.slot_ms=MS, the length of a slot in milliseconds"
        )
    # The decimal that the user wrote: the float nearest to 0.1 is a little more than 0.1.
    slot_ns, divisor = (Fraction(str(slot_ms)) * 10**6).as_integer_ratio()
    start = min(rows.when)
    return [(time - start) * divisor // slot_ns for time in rows.when]


def _read_rows(path: Path) -> Rows:
    """By what the file holds, whatever its name."""
    with table.unzipped(path) as file:
        start = file.read(12)
        file.seek(0)
        if capture.is_capture(start):
            return capture.read_capture(file, path)
        text = table.table_text(file, path, ", or as pcap or pcapng if it is a capture")
    return read_table(text, path)
