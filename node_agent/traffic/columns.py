"""Which column of a table gives what, by the names that people, Wireshark and tshark use."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kiss_base.table import column_name, misnamed
from node_agent.traffic.rows import NS_PER_S, as_address
from node_agent.traffic.times import is_time

# Each name is in lower case, without punctuation and without tshark's `_ws.col.`.
_OWN = {
    "slot": "slot",
    "slots": "slot",
    "node": "node",
    "nodes": "node",
    "nodeid": "node",
    "frame": "frames",
    "frames": "frames",
    "count": "frames",
}
# The surest first: Wireshark's "Time" holds whatever its View menu was set to.
_SECONDS = (
    *("frametimeepoch", "frametimerelative", "frametimeutc", "frametime", "epochtime", "epoch"),
    *("timeepoch", "timerelative", "relativetime", "reltime", "utctime", "arrivaltime"),
    *("timestamp", "datetime", "time", "clstime", "absolutetime", "abstime", "timeutc"),
    *("times", "timesec", "timeseconds", "seconds", "ts", "t", "receivedat", "date"),
)
_TIME_UNITS_NS = dict.fromkeys(_SECONDS, NS_PER_S) | {
    f"{name}{unit}": unit_ns
    for name in ("time", "timestamp")
    for unit, unit_ns in (("ms", 10**6), ("us", 1000), ("ns", 1))
}
_MACS = (
    *("wlanta", "wlantaresolved", "transmitteraddress", "wlansa", "wlansaresolved", "ethsrc"),
    *("ethsrcresolved", "sllsrceth", "srcmac", "sourcemac", "macsrc"),
    *("mac", "macaddress"),
)
_ADDRESSES = (
    *("source", "defsrc", "src", "ipsrc", "ipv6src", "ipsrchost", "ipv6srchost", "srcip"),
    *("sourceip", "sourceaddress", "srcaddr", "sender", "ip", "ipaddress", "address"),
)
# A radio's long and short address. Any other address beside them is a sniffer's or a gateway's.
_LONG = ("wpansrc64", "deveui", "deviceeui")
_SHORT = ("wpansrc16", "devaddr", "deviceaddress", "lorawanfhdrdevaddr")
_DEVICE = ("device", "deviceid", "devid")  # names, even if they look like node numbers
_NEITHER_NODE_NOR_COUNT = re.compile(
    r"no|number|(frame|packet)(no|number)|info|notes?|comments?|date"
    r"|.*(len|length|size|bytes|port|proto|protocols?)|.*(time|delta|dst|dest).*"
)
_MAYBE_A_COUNT = re.compile(
    r"n|num|qty|quantity|amount|batch|burst|packet|.*(packets|pkts|frames|arrivals|counts?)"
)


class Columns(NamedTuple):
    width: int
    when: int
    unit_ns: int | None  # None if `when` is in slots
    date: int | None = None  # for a time of day in `when`
    frames: int | None = None
    node: int | None = None
    macs: Sequence[int] = ()  # in each row, the first of these that is filled counts
    addresses: Sequence[int] = ()
    ends_in_info: bool = False
    unknown: Sequence[str] = ()  # ignored, though one could be the frames by another name
    long_and_short: bool = False  # whether `macs` and `addresses` are a radio's two addresses
    notes: Sequence[str] = ()  # which column was used, where several could serve


def _name(cell: str) -> str:
    return column_name(cell).removeprefix("wscol")


def known_names(cells: Sequence[str]) -> int:
    known = {*_OWN, *_TIME_UNITS_NS, *_MACS, *_ADDRESSES, *_LONG, *_SHORT, *_DEVICE}
    return sum(_name(cell) in known for cell in cells)


def named_columns(cells: Sequence[str], *, timed: bool) -> Columns | None:
    """The columns of a header with times, or one with slots. None if this is no such header."""
    names = [_OWN.get(name, name) for name in map(_name, cells)]

    def places(*wanted: str) -> list[int]:
        return [names.index(name) for name in wanted if name in names]

    when = places(*_TIME_UNITS_NS) if timed else places("slot")
    if not when:
        return None
    node = next(iter(places("node")), None)
    of_radios = places(*_LONG), places(*_SHORT)
    choices = [of_radios, (places(*_MACS), places(*_ADDRESSES)), (places(*_DEVICE)[:1], [])]
    macs, addresses = next((c for c in choices if any(c) and node is None), ([], []))
    senders = [*places("node"), *(at for choice in choices for own in choice for at in own)]
    frames = next(iter(places("frames")), None)
    if timed and frames is not None and _name(cells[frames]) == "frame":
        raise ValueError("a column 'frame' may be a count or a number; name it frames or No.")
    date = next((at for at in places("date") if timed and at != when[0]), None)
    used = {when[0], date, node, frames, *macs, *addresses}
    for at in used:
        if at is not None and names.count(names[at]) > 1:
            raise ValueError(f"two columns give the {names[at]}; keep one")

    unknown = [
        cell.strip()[:40]
        for at, cell in enumerate(cells)
        if cell.strip() and at not in (*used, *when, *senders)
        if not _NEITHER_NODE_NOR_COUNT.fullmatch(names[at])
    ]
    if unknown and node is None and not macs and not addresses:
        others = f", or one of {', '.join(map(repr, unknown[1:8]))}," if unknown[1:] else ""
        raise ValueError(
            f"there is a column {unknown[0]!r} and none named node; if it{others} names the "
            "senders, rename it device, or node if it holds node numbers from 0; or else remove it"
        )
    # A dotted name is one of Wireshark's fields, and a row of those is one packet.
    unknown = [cell for cell in unknown if frames is None and "." not in cell[:-1]]
    for cell in unknown:
        name = _name(cell)
        if _MAYBE_A_COUNT.fullmatch(name) or difflib.get_close_matches(name, ["frames"], 1, 0.8):
            raise misnamed(cell, "frames")
    return Columns(
        width=len(cells),
        when=when[0],
        unit_ns=_TIME_UNITS_NS[names[when[0]]] if timed else None,
        date=date,
        frames=frames,
        node=node,
        macs=macs,
        addresses=addresses,
        ends_in_info=timed and names[-1] == "info",
        unknown=unknown,
        long_and_short=node is None and any(of_radios),
        notes=[
            *_choice("time", cells, when[:1], [at for at in when if at != date]),
            *_choice(
                "sender", cells, senders[:1] if node is not None else macs + addresses, senders
            ),
        ],
    )


def _choice(what: str, cells: Sequence[str], used: list[int], able: list[int]) -> Iterator[str]:
    def listed(places: list[int], between: str) -> str:
        return between.join(repr(cells[at].strip()[:40]) for at in places)

    if len(able) > 1:
        others = [at for at in able if at not in used]
        rest = f", and not from {listed(others, ' or ')}" if others else ""
        yield f"the {what} is read from the column {listed(used, ', or else ')}{rest}"


def unnamed_columns(first_row: Sequence[str]) -> Columns | None:
    """tshark writes no header unless asked. One time and one address leave no doubt."""
    cells = [cell.strip() for cell in first_row]
    addresses = [at for at, cell in enumerate(cells) if as_address(cell)]
    times = [at for at, cell in enumerate(cells) if at not in addresses and is_time(cell)]
    if len(addresses) != 1 or len(times) != 1:
        return None
    return Columns(len(cells), times[0], NS_PER_S, addresses=addresses)
