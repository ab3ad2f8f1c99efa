"""Frames as pcapng blocks, without I/O. docs/applications.md describes the result.

Every record has Linux's "cooked" header. It can name IP, AX.25 or neither under one link type, and
tcpdump refuses a file that mixes link types. Each sender is an interface, named by its id.
A file has only one section, as Wireshark 4.0 gives later ones the first one's interface names.
"""

import hashlib
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

from dpkt import UnpackError, pcapng

from kiss_base.capture.records import UNKNOWN_SENDER, Direction, Kind, Packet

# By this description, a reader knows that an interface's name is a node's id.
NODE_INTERFACE = b"kiss-mac node"
SLOT_OPTION = 5  # epb_packetid, which the records of one frame share

_MAX_INTERFACES = 4096  # anyone on the air can make up ids
_LONGEST_BLOCK = 2**16
_BLOCK_START = struct.Struct("<II")  # its type and its length
_LINKTYPE_LINUX_SLL = 113
_FLAGS_OPTION = 2  # epb_flags
_NANOSECONDS = b"\x09"
_COOKED = struct.Struct(">HHH8sH")
_ARPHRD_ETHER = 1
_IPV4, _IPV6, _BPQ, _LOCAL_EXPERIMENTAL = 0x0800, 0x86DD, 0x08FF, 0x88B5
_BPQ_LENGTH_EXTRA = 5


def _options(values: dict[int, bytes]) -> list[pcapng.PcapngOptionLE]:
    given = [pcapng.PcapngOptionLE(code=code, data=data) for code, data in values.items()]
    return [*given, pcapng.PcapngOptionLE(code=pcapng.PCAPNG_OPT_ENDOFOPT)]


SECTION_HEADER = bytes(
    pcapng.SectionHeaderBlockLE(opts=_options({pcapng.PCAPNG_OPT_SHB_USERAPPL: b"kiss-mac"}))
)


class Encoder:
    """Makes the blocks that follow a `SECTION_HEADER`. None of them may be left out."""

    def __init__(self, interfaces: Sequence[str]) -> None:
        """`interfaces` are those that the file has already."""
        self._interfaces = {name: number for number, name in enumerate(interfaces)}

    @property
    def interfaces(self) -> list[str]:
        return list(self._interfaces)

    def encode(
        self, packets: Sequence[Packet], sender: str, direction: Direction, slot: int, time_ns: int
    ) -> bytes:
        has_name = sender in self._interfaces or len(self._interfaces) < _MAX_INTERFACES
        name = sender if has_name else UNKNOWN_SENDER
        blocks = []
        if name not in self._interfaces:
            self._interfaces[name] = len(self._interfaces)
            blocks.append(interface_block(name))
        packet_type, flags = direction.value
        address = _address(sender)
        options = _options(
            {
                _FLAGS_OPTION: flags.to_bytes(4, "little"),
                SLOT_OPTION: slot.to_bytes(8, "little"),
            }
        )
        for packet in packets:
            ethertype, payload = _typed(packet)
            header = _COOKED.pack(packet_type, _ARPHRD_ETHER, len(address), address, ethertype)
            block = pcapng.EnhancedPacketBlockLE(
                iface_id=self._interfaces[name],
                ts_high=time_ns >> 32,
                ts_low=time_ns & 0xFFFFFFFF,
                pkt_data=header + payload,
                opts=options,
            )
            blocks.append(bytes(block))
        return b"".join(blocks)


def interface_block(name: str) -> bytes:
    options = {
        pcapng.PCAPNG_OPT_IF_NAME: name.encode(),
        pcapng.PCAPNG_OPT_IF_DESCRIPTION: NODE_INTERFACE,
        pcapng.PCAPNG_OPT_IF_TSRESOL: _NANOSECONDS,
    }
    block = pcapng.InterfaceDescriptionBlockLE(
        linktype=_LINKTYPE_LINUX_SLL, snaplen=_LONGEST_BLOCK, opts=_options(options)
    )
    return bytes(block)


def survey(file: BinaryIO) -> tuple[int, list[str]]:
    """An earlier capture's length without a block that a crash tore, and its interfaces.

    Raises ValueError if the file is damaged, or was not written by an `Encoder`.
    """
    if file.read(len(SECTION_HEADER)) != SECTION_HEADER:
        raise ValueError("another header")
    whole, interfaces = len(SECTION_HEADER), []
    while len(start := file.read(_BLOCK_START.size)) == _BLOCK_START.size:
        kind, length = _BLOCK_START.unpack(start)
        if not len(start) < length <= _LONGEST_BLOCK:
            raise ValueError("an impossible length")
        block = start + file.read(length - len(start))
        if len(block) < length:
            break
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface_name(block))
        elif kind != pcapng.PCAPNG_BT_EPB or block[-4:] != start[4:]:
            raise ValueError("a foreign or damaged block")
        whole += length
    if len(set(interfaces)) < len(interfaces):
        raise ValueError("merged captures")
    return whole, interfaces


def _interface_name(block: bytes) -> str:
    with suppress(UnpackError, IndexError):
        name: str = pcapng.InterfaceDescriptionBlockLE(block).opts[0].data.decode()
        if block == interface_block(name):
            return name
    raise ValueError("a foreign interface")


def _address(sender: str) -> bytes:
    """A locally administered MAC address, for the tools that show or keep no interface names."""
    if sender == UNKNOWN_SENDER:
        return b""
    return b"\x0e" + hashlib.sha256(sender.encode()).digest()[:5]


def _typed(packet: Packet) -> tuple[int, bytes]:
    kind, data = packet
    if kind is Kind.IP:
        return _IPV6 if data and data[0] >> 4 == 6 else _IPV4, data
    if kind is Kind.AX25:  # BPQ is AX.25's form on Ethernet
        return _BPQ, struct.pack("<H", (len(data) + _BPQ_LENGTH_EXTRA) & 0xFFFF) + data
    return _LOCAL_EXPERIMENTAL, data
