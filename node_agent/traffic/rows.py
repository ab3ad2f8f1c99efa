"""What every reader of arrivals gives: rows, with their times and senders as in the file."""

import ipaddress
import re
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_ROWS = 1_000_000
NS_PER_S = 10**9

_MAC = re.compile(r"[0-9a-f]{2}([:-])[0-9a-f]{2}(\1[0-9a-f]{2}){4,6}|[0-9a-f]{4}(\.[0-9a-f]{4}){2}")
_VENDOR_MAC = re.compile(r"\S+_[0-9a-f]{1,2}(:[0-9a-f]{2}){1,2}")  # Wireshark's Intel_0a:0b:0c


class Sender(NamedTuple):
    """Who sent a row, by whichever of these the file gives. With none, it names no sender."""

    mac: str = ""
    address: str = ""  # an IP address, or whatever else a source column holds
    node_id: str = ""
    forwards: str = ""  # the protocol by which it passes on the frames of other radios, if any


@dataclass
class Rows:
    timed: bool  # whether `when` is in nanoseconds, and not in slots
    when: list[int] = field(default_factory=list)
    senders: list[Sender] | None = None  # None if the rows are for every node
    frames: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    slots: list[int] | None = None  # beside the times, if a capture by kiss gives them
    notes: list[str] = field(default_factory=list)  # of choices that the reader made


def as_address(text: str) -> str | None:
    """The usual spelling of an IP or MAC address, or None if the text is neither."""
    lower = text.lower()
    if _MAC.fullmatch(lower):
        return bytes.fromhex(re.sub(r"\W", "", lower)).hex(":")
    if _VENDOR_MAC.fullmatch(text):
        return text
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        return None
