"""Who sent a captured 802.11 frame, and whether the frame is whole enough to tell.

A damaged frame's address would make up a node. Drivers leave such frames unmarked, and claim
checksums that are not there, so the frames themselves must show whether they end in one.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from kiss_base.wording import counted
from node_agent.traffic.rows import Sender

_CTS_ACK_AND_WRAPPER = (0xC4, 0xD4, 0x74)  # the frames that name only their receiver
_RADIOTAP_FCS, _RADIOTAP_BAD_FCS = 0x10, 0x40
_RADIOTAP_TX_FLAGS = 0x80  # in the second byte of the presence bits
_PPI_COMMON, _PPI_FCS, _PPI_DAMAGED = 2, 0x01, 0x0C
_WHOLE = 0x2144DF1C  # the CRC-32 of any bytes that end in their own
# A driver may pad a header of one of these lengths to a multiple of four.
_PADDED_HEADERS = (10, 26, 30)


class Frame(NamedTuple):
    data: bytes  # empty if the driver marks it as damaged
    claims_fcs: bool = False
    is_own: bool = False  # the capturing radio sent it, and may add the checksum later


def unwrap(link_type: int, packet: bytes) -> Frame | None:
    """None if the packet is not 802.11."""
    if link_type == 105:
        return Frame(packet)
    length = int.from_bytes(packet[2:4], "little")
    header, data = packet[:length], packet[length:]
    if link_type == 127:
        if len(header) < 8 or (flags := _radiotap_flags(header)) & _RADIOTAP_BAD_FCS:
            return Frame(b"")
        return Frame(data, bool(flags & _RADIOTAP_FCS), bool(header[5] & _RADIOTAP_TX_FLAGS))
    if link_type == 192 and int.from_bytes(packet[4:8], "little") == 105:
        is_common = len(header) > 20 and int.from_bytes(header[8:10], "little") == _PPI_COMMON
        flags = header[20] if is_common else 0
        return Frame(b"" if flags & _PPI_DAMAGED else data, bool(flags & _PPI_FCS))
    return None


def _radiotap_flags(header: bytes) -> int:
    has_timer, has_flags = header[4] & 1, header[4] & 2
    at = 8
    while at < len(header) and header[at - 1] & 0x80:  # another word of presence bits follows
        at += 4
    if has_timer:
        at += -at % 8 + 8
    return header[at] if has_flags and at < len(header) else 0


def transmitter(frame: bytes) -> bytes:
    """The address of the station that took the channel, if the frame has it."""
    if len(frame) < 16 or frame[0] & 0b11 or frame[0] in _CTS_ACK_AND_WRAPPER:
        return b""
    # A control frame may set the group bit of that address, to signal its bandwidth.
    is_control = frame[0] & 0b1100 == 0b0100
    return bytes([frame[10] & 0xFE if is_control else frame[10]]) + frame[11:16]


class Checksums:
    """One right checksum shows that all frames of that kind, from that interface, end in one."""

    def __init__(self) -> None:
        self._checked: set[Hashable] = set()
        self._wrong: dict[tuple[int, bool, bool], list[int]] = defaultdict(list)  # rows, by kind
        self._cut = 0

    def note(self, row: int, interface: int, frame: Frame, is_cut: bool) -> None:
        kind, data = (interface, frame.claims_fcs, frame.is_own), frame.data
        if is_cut:
            self._cut += 1
        elif zlib.crc32(data) == _WHOLE or any(
            zlib.crc32(data[at + 2 :], zlib.crc32(data[:at])) == _WHOLE for at in _PADDED_HEADERS
        ):
            if len(data) > 4:
                self._checked.add(kind)
        elif any(data[-4:]):  # zeros only hold the place of a checksum
            self._wrong[kind].append(row)

    def leave_out_damaged(self, senders: list[Sender]) -> Iterator[str]:
        """Blanks the senders of the damaged frames, and gives the warnings."""
        damaged: Counter[str] = Counter()
        unchecked = 0
        for kind, rows in self._wrong.items():
            if kind in self._checked:
                for row in rows:
                    damaged[senders[row].mac] += 1
                    senders[row] = Sender()
            elif kind[1]:
                unchecked += len(rows)
        if unchecked:
            yield (
                f"the driver claims a checksum for {counted(unchecked, 'packet')}, and none is "
                "right, so it is ignored; a damaged frame among them may make up a node"
            )
        del damaged[""]
        if not damaged:
            return
        kept = {sender.mac for sender in senders}
        lost = [f"{mac} ({count:,})" for mac, count in damaged.most_common() if mac not in kept]
        yield (
            f"the checksum is wrong in {counted(damaged.total(), 'packet')}, whose senders are "
            "therefore unknown"
            + (f", and no node is made of {', '.join(lost[:3])}" if lost else "")
            + (f" or {len(lost) - 3:,} more" if len(lost) > 3 else "")
            + "; to keep them, replay the output of: tshark -r FILE -T fields -E header=y "
            "-e frame.time_epoch -e wlan.ta"
        )
        if self._cut:
            yield (
                f"the checksum is cut off {counted(self._cut, 'packet')}, so a damaged one may "
                "make up a node; capture whole frames"
            )
