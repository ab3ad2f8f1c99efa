"""Packets to capture, and what tshark makes of a capture."""

import shutil
import subprocess
from ipaddress import ip_address

import dpkt
import pytest

from tests.processes import PATIENCE_S

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def tshark(path, *fields):
    """A tuple of these fields for each record. The file must read without an error."""
    command = ["tshark", "-n", "-r", path, "-T", "fields", *(f"-e{field}" for field in fields)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return [tuple(line.split("\t")) for line in done.stdout.splitlines()]


def ax25(source, destination, text):
    """An unnumbered information frame."""

    def address(call, last):
        return bytes(byte << 1 for byte in call.ljust(6).encode()) + bytes([0x60 | last])

    return address(destination, 0) + address(source, 1) + b"\x03\xf0" + text


def udp(source, destination, text):
    datagram = dpkt.udp.UDP(sport=40000, dport=40001, ulen=8 + len(text), data=text)
    ends = {"src": ip_address(source).packed, "dst": ip_address(destination).packed}
    if ":" in source:
        return bytes(dpkt.ip6.IP6(nxt=17, hlim=64, plen=len(datagram), data=datagram, **ends))
    return bytes(dpkt.ip.IP(p=17, data=datagram, **ends))
