"""Today's frames and bursts are those that each release sent, and are read as they were."""

import json
from pathlib import Path

import numpy as np
import pytest

from node_agent.lanes.ordering import Resequencer
from radio_bridge.iq.layout import Layout
from radio_bridge.iq.modem import FORMATS
from tests.compatibility import frames
from tests.compatibility.releases import since

pytestmark = since("0.2.0")
HERE = Path(__file__).parent


@pytest.fixture
def sent(release):
    return json.loads((HERE / release / "expected.json").read_text())["frames"]


def test_the_same_bytes_go_on_the_air(sent):
    assert sent.items() <= frames.frames().items()


@pytest.mark.parametrize(("name", "sealed"), [("format 2", False), ("format 3", True)])
def test_the_link_layer_takes_the_packets_out(sent, name, sealed):
    assert frames.link("b", sealed).hear(*map(bytes.fromhex, sent[name])) == frames.PAYLOADS


def test_the_lanes_are_followed_and_their_frames_put_in_order(sent):
    assert Layout.unpack(bytes.fromhex(*sent["beacon"])) == frames.lanes_layout()
    listener = Resequencer()
    heard = [listener.feed(bytes.fromhex(frame), slot) for slot, frame in enumerate(sent["lanes"])]
    assert heard == [[], frames.PAYLOADS[:1], frames.PAYLOADS[1:]]


def test_the_coded_burst_is_sent_and_received_as_it_was(release):
    stored = np.load(HERE / release / "coded.npy").astype(np.float32)
    np.testing.assert_allclose(frames.coded_burst(), stored, atol=1)
    samples = np.pad((stored / frames.SAMPLE_SCALE).view(np.complex64), 7)
    heard = FORMATS["coded"].demodulate(samples, 20)
    assert (heard.start, heard.burst) == (7, frames.BURST)
