"""What goes on the air, made with no randomness and no clock, so that releases can be compared."""

from unittest.mock import patch

import numpy as np

from node_agent.application.seal import Seal
from node_agent.lanes.ordering import Numbered
from radio_bridge.iq.layout import choose_layout
from radio_bridge.iq.modem import FORMATS, Burst, Kind
from radio_bridge.settings import BridgeSettings
from tests.node_agent.application.links import Bench

PAYLOADS = [bytes(range(100)), b"short", b"and another"]
BURST = Burst(Kind.FRAME, 0x12345678, b"kiss-mac")
SAMPLE_SCALE = 64  # samples are stored as bytes


def link(node_id, sealed):
    """With a key, it started a minute before the time that it then tells for ever."""
    now = 1e9 - 60

    def make_seal(drops):
        return Seal(b"key", 1, drops, lambda: now) if sealed else None

    with patch("secrets.token_bytes", lambda size: (node_id.encode() * size)[:size]):
        bench = Bench(node_id, 80, make_seal)
    now = 1e9
    return bench


def lanes_layout():
    return choose_layout(BridgeSettings(interleave=True, format="coded"), 1e6, lockstep=False)


def frames():
    """In hexadecimal. The lanes' frames are out of order, and their numbers wrap around."""
    numbered = [
        Numbered(b"lane", 65535 + behind, behind, PAYLOADS[behind]).pack() for behind in (2, 0, 1)
    ]
    made = {
        "format 2": link("a", sealed=False).send(*PAYLOADS),
        "format 3": link("a", sealed=True).send(*PAYLOADS),
        "lanes": numbered,
        "beacon": [lanes_layout().packed],
    }
    return {name: [frame.hex() for frame in each] for name, each in made.items()}


def coded_burst():
    samples = FORMATS["coded"].modulate(BURST).view(np.float32)
    return np.rint(SAMPLE_SCALE * samples).astype(np.int8)
