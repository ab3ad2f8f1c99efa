"""Unnumbered information (UI) frames of AX.25 2.2, less the checksum, which a TNC adds."""

HEADER_BYTES = 16
MAX_INFORMATION_BYTES = 256  # N1, unless both ends agree on more

_COMMAND, _RESERVED, _LAST_ADDRESS = 0x80, 0x60, 0x01
_UI_WITHOUT_LAYER_3 = b"\x03\xf0"


def _address(callsign: str, flags: int) -> bytes:
    call, _, ssid = callsign.partition("-")
    letters = bytes(letter << 1 for letter in call.ljust(6).encode())
    return letters + bytes([flags | _RESERVED | int(ssid or 0) << 1])


_DESTINATION = _address("KISS", _COMMAND)


def header(callsign: str) -> bytes:
    return _DESTINATION + _address(callsign, _LAST_ADDRESS) + _UI_WITHOUT_LAYER_3


def without_header(packet: bytes) -> bytes:
    """Anything but a frame to our destination comes back as it is."""
    return packet[HEADER_BYTES:] if packet.startswith(_DESTINATION) else packet
