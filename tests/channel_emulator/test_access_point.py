"""`channel.access_point`, and telling a frame that was acknowledged from one that was received."""

import random

import pytest
from pydantic import ValidationError

from channel_emulator.channel import Channel
from channel_emulator.daemon.statistics import Statistics
from channel_emulator.media.factory import make_medium
from channel_emulator.media.settings import ChannelSettings
from channel_emulator.recent import RecentSlots
from channel_emulator.settings import EmulatorSettings
from kiss_base.errors import InputError
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.effects import describe_unused
from kiss_lab.terminal import status
from slot_protocol import Act, Join, Result

WALL = [["a"], ["b"]]


@pytest.mark.parametrize(
    "channel",
    [
        {"frame_loss": 0.3, "missed_detection": 0.3, "hidden": WALL},
        {"geometry": {"radius_m": 150, "fading": "rayleigh"}, "interference": {"duty": 0.1}},
    ],
)
def test_the_node_there_receives_just_what_is_acknowledged(channel):
    medium = make_medium(ChannelSettings(access_point="g", **channel), 1)
    rng, present, winners = random.Random(1), list("abg"), set()
    for slot in range(500):
        sent = {n: Act(slot, True, n.encode()) for n in present if rng.random() < 0.3}
        feedback = medium.resolve(slot, sent, present).particular
        acknowledged = [n for n in sent if feedback[n].result is Result.ACK]
        assert [n.encode() for n in acknowledged if n != "g"] == [
            *filter(None, [feedback["g"].frame])
        ]
        assert "hidden" not in channel or len(sent) == 1 or not acknowledged
        winners.update(acknowledged)
    assert winners == set(present)


@pytest.mark.parametrize(
    "channel", [{"hidden": WALL}, {"geometry": {"positions": {"a": (5.0, 0.0)}}}]
)
def test_it_cannot_also_stand_elsewhere(channel):
    with pytest.raises(ValidationError, match="node a is at the access point"):
        ChannelSettings(access_point="a", **channel)


def test_a_run_says_if_the_node_is_absent_or_the_channel_ideal():
    with pytest.raises(InputError, match="access_point names node gate"):
        plan_run({"channel": {"access_point": "gate", "frame_loss": 0.1}})
    (warning,) = describe_unused(plan_run({"channel": {"access_point": 0}}).verdicts("kiss run"))
    assert warning.startswith("channel.access_point has no effect")


@pytest.mark.parametrize(("hidden", "received"), [([], "100.0%"), (WALL, "0.0%")])
def test_the_status_tells_acknowledged_from_received(hidden, received, capsys):
    recent = RecentSlots()
    statistics = Statistics(recent, None, None, None)

    def on_slot(record):
        recent.add(record)
        statistics.add(record)

    medium = make_medium(ChannelSettings(hidden=hidden), 1)
    channel = Channel(medium, EmulatorSettings(), on_slot, nodes=2)
    channel.on_overheard = statistics.add_overheard
    for name in "ab":
        channel.receive(name, Join(name, 1), 0)
    for slot in range(10):
        channel.receive("a", Act(slot, True, b"hello"), 0)
        channel.receive("b", Act(slot, False), 0)
    status.show(statistics.status(channel, 0))
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[4][-2:] == ["acknowledged", "received"]
    assert lines[5][5:7] == ["100.0%", received]
