"""Arrivals from a pcap or pcapng file: one frame for each packet.

A capture by `--pcap` also gives ids and slots, and so shows which packets shared a frame.

dpkt decodes the headers and blocks. Its `Reader` classes are not used: they round times to
floats, give every packet the first interface's clock and link type, and hide a torn tail.
"""

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kiss_base.errors import InputError
from kiss_base.wording import counted
from node_agent.traffic import wifi
from node_agent.traffic.link_layers import SENDER_BY_LINK_TYPE
from node_agent.traffic.rows import MAX_ROWS, NS_PER_S, Rows, Sender
from node_agent.traffic.two_addresses import WPAN_EXPORT
from slot_protocol import is_node_id

MAX_BYTES = 1_000_000_000

_MAX_RECORD_BYTES = 16 * 2**20
_PCAPNG_MARK = b"\n\r\r\n"
_PCAP_MARKS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\xa1\xb2\xcd\x34")
_BYTE_ORDERS: dict[bytes, Literal["big", "little"]] = {
    b"\x1a\x2b\x3c\x4d": "big",
    b"\x4d\x3c\x2b\x1a": "little",
}
_WPAN_LINK_TYPES = (191, 195, 215, 230, 283)  # IEEE 802.15.4
_LORATAP = 270
_FIELDS = "tshark -r FILE -T fields -E header=y -E occurrence=l -e frame.time_epoch"
_RADIOS_INSIDE = {
    "ZEP": f"the output of: {WPAN_EXPORT}",
    "TZSP": f"the output of: {_FIELDS} -e wlan.ta (or -e eth.src, if they are not 802.11)",
    "Semtech": "the gateway's log, as a table with the columns time and DevAddr",
}


class _Packet(NamedTuple):
    time_ns: int
    link_type: int
    data: bytes
    is_cut: bool  # by the capture's snapshot length
    interface: int = 0
    node: str | None = None  # these two are only in a capture by kiss
    slot: int | None = None


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int
    node: str | None


def is_capture(start: bytes) -> bool:
    mark = start[:4]
    if mark == _PCAPNG_MARK:  # text can begin with these line ends too
        return start[8:12] in _BYTE_ORDERS
    return mark in _PCAP_MARKS or mark[::-1] in _PCAP_MARKS


def read_capture(file: BufferedIOBase, path: Path) -> Rows:
    from dpkt import UnpackError

    packets = _pcapng if file.read(4) == _PCAPNG_MARK else _pcap
    file.seek(0)
    senders: list[Sender] = []
    rows = Rows(timed=True, senders=senders)
    unread: Counter[int] = Counter()
    slots: list[int] = []
    checksums = wifi.Checksums()
    try:
        for packet in _frames(packets(_Records(file, path))):
            time_ns, link_type, data, is_cut, interface, node, slot = packet
            if len(senders) == MAX_ROWS:
                raise _too_large(path, f"{MAX_ROWS:,} packets")
            sender_of = SENDER_BY_LINK_TYPE.get(link_type)
            if sender_of is None:
                unread[link_type] += 1
            if node:
                senders.append(Sender(address=node))
            else:
                if frame := wifi.unwrap(link_type, data):
                    checksums.note(len(senders), interface, frame, is_cut)
                senders.append(sender_of(data) if sender_of else Sender())
            rows.when.append(time_ns)
            if slot is not None:
                slots.append(slot)
    except EOFError:
        rows.warnings.append(
            f"the capture is cut short; only the {counted(len(senders), 'packet')} before the cut "
            "can be used"
        )
    except (ValueError, UnpackError, struct.error, OSError, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read past {counted(len(senders), 'packet')}: "
            f"{str(error) or 'a block is too short'}"
        ) from None
    if not senders:
        raise InputError(f"{path} is a capture with no whole packet")
    for link_type, count in unread.items():
        cause = f"link type {link_type} is not Ethernet, IP, Linux cooked, loopback or 802.11"
        if count == len(senders):
            raise InputError(f"{path}: {cause}; {_how_to_export(link_type)}")
        rows.warnings.append(
            f"{cause}, so no sender is known for {counted(count, 'packet')}; to have them, "
            f"{_how_to_export(link_type)}"
        )
    rows.warnings += checksums.leave_out_damaged(senders)
    for protocol, count in Counter(sender.forwards for sender in senders).items():
        if protocol:
            rows.warnings.append(
                f"other radios' frames are carried in {counted(count, f'{protocol} packet')}, and "
                "count as those of the host that forwarded them; for a node of each radio, replay "
                f"{_RADIOS_INSIDE[protocol]}"
            )
    rows.frames = [1] * len(senders)
    # A channel that restarts counts its slots from 0 again.
    if len(slots) == len(senders) and slots == sorted(slots):
        rows.slots = slots
    return rows


def _how_to_export(link_type: int) -> str:
    if link_type in _WPAN_LINK_TYPES:
        return f"export this IEEE 802.15.4 capture as CSV, with: {WPAN_EXPORT}"
    if link_type == _LORATAP:
        return f"export this LoRaWAN capture as CSV, with: {_FIELDS} -e lorawan.fhdr.devaddr"
    return "export the capture from Wireshark as CSV"


def _frames(packets: Iterator[_Packet]) -> Iterator[_Packet]:
    """Of the packets that shared a frame on our own channel, only the first."""
    last = None
    for packet in packets:
        frame = packet.node, packet.slot, packet.time_ns
        if packet.node is None or frame != last:
            yield packet
        last = frame


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path} has more than the limit of {limit}; split it with editcap -c")


class _Records:
    """A file read in pieces of known length. One that ends early raises EOFError."""

    def __init__(self, file: BufferedIOBase, path: Path) -> None:
        self._file = file
        self._path = path
        self._bytes = 0
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path, f"{MAX_BYTES:,} bytes")

    def read(self, size: int, *, may_end: bool = False) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError("the next one has an impossible length, so the file is damaged")
        self._bytes += size
        if self._bytes > MAX_BYTES:
            raise _too_large(self._path, f"{MAX_BYTES:,} bytes")
        data = self._file.read(size)
        if len(data) < size and (data or not may_end):
            raise EOFError
        return data


def _pcap(records: _Records) -> Iterator[_Packet]:
    from dpkt import pcap

    start = records.read(pcap.FileHdr.__hdr_len__)
    magic = pcap.FileHdr(start).magic
    header = (pcap.FileHdr if start[:4] in _PCAP_MARKS else pcap.LEFileHdr)(start)
    link_type = header.linktype & 0xFFFF  # the upper bits describe the checksum
    tick_ns = 1 if header.magic == pcap.TCPDUMP_MAGIC_NANO else 1000
    record_class = pcap.MAGIC_TO_PKT_HDR[magic]
    while start := records.read(record_class.__hdr_len__, may_end=True):
        record = record_class(start)
        if record.tv_usec * tick_ns > NS_PER_S:
            raise ValueError("the next one has an impossible time, so the file is damaged")
        time_ns = record.tv_sec * NS_PER_S + record.tv_usec * tick_ns
        yield _Packet(time_ns, link_type, records.read(record.caplen), record.caplen < record.len)


def _pcapng(records: _Records) -> Iterator[_Packet]:
    from dpkt import pcapng

    from kiss_base.capture.pcapng import SLOT_OPTION

    packet_classes = {
        (pcapng.PCAPNG_BT_EPB, "big"): pcapng.EnhancedPacketBlock,
        (pcapng.PCAPNG_BT_EPB, "little"): pcapng.EnhancedPacketBlockLE,
        (pcapng.PCAPNG_BT_PB, "big"): pcapng.PacketBlock,
        (pcapng.PCAPNG_BT_PB, "little"): pcapng.PacketBlockLE,
    }
    interfaces: list[_Interface] = []
    earlier = 0  # the interfaces of the sections before this one
    order: Literal["big", "little"] = "little"
    while start := records.read(12, may_end=True):
        if start[:4] == _PCAPNG_MARK:  # each section has its own byte order and interfaces
            earlier += len(interfaces)
            order, interfaces = _BYTE_ORDERS.get(start[8:], order), []
        kind, length = int.from_bytes(start[:4], order), int.from_bytes(start[4:8], order)
        block = start + records.read(length - len(start))
        if block[-4:] != start[4:8]:
            raise ValueError("the next block's two lengths differ, so the file is damaged")
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(block, order))
        elif kind == pcapng.PCAPNG_BT_SPB:
            raise ValueError("the next one is a simple packet block, which has no time")
        elif packet_class := packet_classes.get((kind, order)):
            packet = packet_class()
            packet.unpack_hdr(block)
            if packet.iface_id >= len(interfaces):
                raise ValueError("the next one is from an interface that the file lacks")
            link_type, ticks_per_s, offset_s, node = interfaces[packet.iface_id]
            ticks = (packet.ts_high << 32 | packet.ts_low) + offset_s * ticks_per_s
            data = block[packet.__hdr_len__ - 4 : -4][: packet.caplen]
            slot = None
            if node is not None:
                packet.unpack(block)
                given = [option.data for option in packet.opts if option.code == SLOT_OPTION]
                slot = int.from_bytes(given[0], order) if given else None
            time_ns, is_cut = ticks * NS_PER_S // ticks_per_s, packet.caplen < packet.pkt_len
            yield _Packet(time_ns, link_type, data, is_cut, earlier + packet.iface_id, node, slot)


def _interface(block: bytes, order: Literal["big", "little"]) -> _Interface:
    from dpkt import pcapng

    from kiss_base.capture.pcapng import NODE_INTERFACE

    described: Any = (
        pcapng.InterfaceDescriptionBlock if order == "big" else pcapng.InterfaceDescriptionBlockLE
    )(block)
    options = {option.code: option.data for option in described.opts}
    resolution = (options.get(pcapng.PCAPNG_OPT_IF_TSRESOL) or b"\x06")[0]
    ticks_per_s = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    offset_s = int.from_bytes(options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, b""), order, signed=True)
    node = None
    if options.get(pcapng.PCAPNG_OPT_IF_DESCRIPTION) == NODE_INTERFACE:
        name = options.get(pcapng.PCAPNG_OPT_IF_NAME, b"").decode("ascii", "replace")
        node = name if is_node_id(name) else ""
    return _Interface(described.linktype, ticks_per_s, offset_s, node)
