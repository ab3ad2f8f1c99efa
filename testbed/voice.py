"""One end of a call: `voice.py PEER SECONDS`. It prints the delay of each packet heard, in ms.

Both ends must run on one machine, so that they share a clock.
"""

import json
import select
import socket
import struct
import sys
import time

PORT = 5004
PACKET_BYTES, PERIOD_S = 172, 0.02  # G.711 in RTP
_EXPEDITED_FORWARDING = 46 << 2
_MARGIN_S = 2.0  # for the other end to start, and for its last packets
_STAMP = struct.Struct("d")


def call(peer: str, seconds: float) -> list[float]:
    delays = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as line:
        line.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _EXPEDITED_FORWARDING)
        line.bind(("", PORT))

        def listen(until: float) -> None:
            while select.select([line], [], [], max(until - time.monotonic(), 0))[0]:
                (sent,) = _STAMP.unpack_from(line.recv(PACKET_BYTES))
                delays.append(1000 * (time.monotonic() - sent))

        start = time.monotonic() + _MARGIN_S
        for number in range(round(seconds / PERIOD_S)):
            listen(start + number * PERIOD_S)
            line.sendto(_STAMP.pack(time.monotonic()).ljust(PACKET_BYTES), (peer, PORT))
        listen(time.monotonic() + _MARGIN_S)
    return delays


if __name__ == "__main__":
    print(json.dumps(call(sys.argv[1], float(sys.argv[2]))))
