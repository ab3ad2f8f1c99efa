"""Interleaved slots: their layout, the stations that follow them, and the bridge."""

import itertools
import random

import pytest
from pydantic import ValidationError

from kiss_base.errors import InputError
from kiss_base.logs import configure_logs
from radio_bridge import Report
from radio_bridge.bridge import Bridge
from radio_bridge.iq.layout import MIN_QUIET, Layout, choose_layout
from radio_bridge.iq.modem import FORMATS
from radio_bridge.settings import BridgeSettings
from slot_protocol import Act, End, Feedback, Join, Leave, Reason, Refused, Result, Welcome
from tests.radio_bridge.numpy_air import RATE, Air

SMALL = {"frame_bytes": 16, "turnaround_ms": 2, "guard_samples": 32}
LANES = BridgeSettings(**SMALL, interleave=True, format="coded")


@pytest.fixture(autouse=True)
def _logs():
    configure_logs("error")


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("turnaround_ms", [1, 10, 37.3])
def test_lanes_keep_clear_of_one_another_and_fill_over_half_the_air(name, turnaround_ms):
    settings = BridgeSettings(interleave=True, format=name, turnaround_ms=turnaround_ms)
    layout = choose_layout(settings, RATE, lockstep=False)
    assert 0 <= layout.turnaround - turnaround_ms * 1000 < layout.pitch
    assert Layout.unpack(layout.packed) == layout
    parts = (0, layout.beacon_end), (layout.data_start, layout.data_end)
    bursts = sorted(
        (slot * layout.pitch + start, slot * layout.pitch + end)
        for slot in range(3 * layout.lanes)
        for start, end in parts
    )
    gaps = [after[0] - before[1] for before, after in itertools.pairwise(bursts)]
    assert min(gaps) == layout.guard + MIN_QUIET
    assert FORMATS[name].burst_samples(256) / layout.pitch > 0.55


def test_by_default_the_beacon_and_the_slot_are_those_of_release_0_1_0():
    layout = choose_layout(BridgeSettings(), RATE, lockstep=False)
    assert (layout.packed.hex(), layout.slot, layout.pitch) == ("0100010000002710", 22_960, 22_960)


def test_a_layout_that_cannot_work_is_refused():
    with pytest.raises(InputError, match="lanes to fill the turnaround, and the limit is 63"):
        choose_layout(BridgeSettings(interleave=True, turnaround_ms=500), RATE, lockstep=False)
    with pytest.raises(ValidationError, match="at most 2040"):
        BridgeSettings(interleave=True, frame_bytes=2041)
    good = choose_layout(LANES, RATE, lockstep=False).packed
    for format_and_lanes in ([9, good[-1]], [1, 0], [1, 2], [1, 63], [1]):
        assert Layout.unpack(good[:-2] + bytes(format_and_lanes)) is None


def frame_of(station, slot):
    """Each station sends in a third of the slots."""
    return (
        b"%d in %d" % (station, slot)
        if random.Random(f"{station} {slot}").random() < 1 / 3
        else None
    )


@pytest.mark.parametrize(
    ("settings", "leak"),
    [
        (LANES, None),
        (BridgeSettings(**SMALL, interleave=True), None),
        (BridgeSettings(**SMALL, format="coded"), None),
        (LANES, 1.0),
        (LANES, 0.08),  # sensed, but too weak to decode
        (LANES, 0.0),
        (BridgeSettings(**SMALL), 0.08),
    ],
)
def test_each_report_is_of_the_slot_that_its_action_was_for(settings, leak):
    air = Air(settings, leak)
    everyone = range(len(air.stations))
    air.actions = [
        lambda slot, own=own: (frame_of(own, slot) is not None, frame_of(own, slot))
        for own in everyone
    ]
    air.run(100)
    seen = set()
    for slot in range(30, 85):
        frames = [frame for own in everyone if (frame := frame_of(own, slot))]
        for own in everyone:
            if frame_of(own, slot):
                expected = Report(Result.ACK if len(frames) == 1 else Result.NO_ACK)
            elif len(frames) == 1:
                expected = Report(Result.SUCCESS, frames[0])
            else:
                expected = Report(Result.COLLISION if frames else Result.IDLE)
            assert air.reports[own][slot] == expected, (own, slot)
            seen.add(expected.result)
    assert seen >= {Result.IDLE, Result.SUCCESS, Result.ACK, Result.NO_ACK}


@pytest.mark.parametrize("leak", [None, 0.0])
def test_a_slot_without_an_action_costs_the_other_lanes_nothing(leak):
    air = Air(LANES, leak)
    air.actions = [(False, None)] * len(air.stations)
    air.actions[-1] = lambda slot: None if slot % 4 == 0 else (True, b"frame")
    air.run(60)
    for slot in range(20, 50):
        assert air.reports[-1][slot].result is (Result.ACK if slot % 4 else Result.MISSED)


def test_a_station_finds_all_its_lanes_again_after_lost_samples():
    air = Air(LANES)
    air.assert_in_step()
    air.ends[1].deaf = True
    air.run(2.5)
    air.ends[1].deaf = False
    assert air.run(15)[0][Report(Result.MISSED)] == air.layout.lanes
    air.assert_in_step()


def test_a_station_measures_the_beacon_and_the_access_points_clock():
    air = Air(LANES)
    for _ in range(60):
        air.run(2)
        air.access_point._slot_start += 1  # so its clock is slow
    station = air.stations[1]
    assert station.clock_offset_ppm == pytest.approx(-1e6 / 2 / air.layout.pitch, rel=0.15)
    assert station.receiver.snr_db == pytest.approx(21.4, abs=1.5)  # 0.5² over 2 * 0.03²
    assert station.receiver.noise_floor_dbfs == pytest.approx(-27.4, abs=0.5)


def test_a_burst_that_the_radio_dropped_is_missed_rather_than_a_collision():
    air = Air(LANES)
    air.assert_in_step()
    station, layout = air.stations[0], air.layout
    air.actions[0] = None
    air.run(2 * layout.lanes)
    while not (station.act(True, b"late", layout.lanes - 1) or station.outbox):
        air.run(0.1)
    station.note_late(station.outbox.pop().start + 500)
    assert set(air.run(2 * layout.lanes)[0]) == {Report(Result.MISSED)}


@pytest.mark.parametrize("settings", [LANES, BridgeSettings(**SMALL)])
@pytest.mark.parametrize("own", [0, 2], ids=["station", "access point"])
def test_a_late_burst_is_no_collision_however_long_the_radio_takes_to_say_so(settings, own):
    air = Air(settings, leak=1.0)
    air.assert_in_step()
    end, station, settle = air.ends[(own + 1) % 3], air.stations[own], 3 * air.layout.lanes
    end.timeline.confirms = True
    air.actions = [(False, None)] * 3
    air.actions[own] = (True, b"frame")
    air.run(settle)
    assert set(air.run(5)[own]) == {Report(Result.ACK)}
    air.actions[1] = (True, b"rival")
    air.run(settle)
    assert set(air.run(10)[own]) == {Report(Result.NO_ACK)}
    assert station.unconfirmed == 0

    air.actions[1], end.is_late = (False, None), lambda: True
    air.run(settle)
    assert set(air.run(10)[own]) == {Report(Result.MISSED)}
    assert station.unconfirmed >= 10


class Served:
    """A bridge with three lanes. `acts` are the (transmit, ahead) that its radio got."""

    def __init__(self, slots=None, lanes=63, **options):
        self.acts = []
        self.bridge = Bridge(
            lambda act, ahead: self.acts.append((act.transmit, ahead)), 10, slots, **options
        )
        self.tell(Join("a", 1, lanes))

    def tell(self, message):
        return [reply for _, reply in self.bridge.receive("peer", message, 0)]

    def report(self, *results, lanes=3):
        reports = [Report(result) for result in results]
        return [reply for _, reply in self.bridge.report(reports, 500, 8, 0, lanes)]

    def open(self, lanes=3):
        return self.report(*[Result.MISSED] * lanes, lanes=lanes)


def test_a_node_acts_in_three_slots_before_its_first_feedback():
    served = Served()
    assert served.open() == [Welcome(0, 500, 3)]
    for slot, transmit in enumerate([True, False, True]):
        assert served.tell(Act(slot, transmit)) == []
    assert served.tell(Act(2, True)) == []
    assert served.tell(Act(3, True)) == [Refused(Reason.NOT_JOINED)]
    assert served.report(Result.ACK) == [Feedback(0, Result.ACK)]
    served.tell(Act(3, False))
    assert served.acts == [(True, 0), (False, 1), (True, 2), (False, 2)]


def test_an_action_that_a_later_one_has_overtaken_never_reaches_the_radio():
    served = Served()
    served.open()
    for slot in (2, 0, 1):
        served.tell(Act(slot, True))
    assert served.acts == [(True, 2)]


def test_a_node_that_comes_later_is_called_from_the_first_slot_that_was_not_sensed():
    served = Served(join=4)
    assert served.open() == served.report(Result.IDLE) == []
    assert served.report(Result.IDLE) == [Welcome(4, 500, 3)]
    served.acts.clear()
    for slot in (4, 5, 6):
        served.tell(Act(slot, True))
    assert served.report(Result.IDLE) == served.report(Result.IDLE) == []
    assert served.acts == [(True, 2)] * 3
    assert served.report(Result.ACK) == [Feedback(4, Result.ACK)]
    assert served.bridge.results == {Result.ACK: 1}


def test_slots_that_pass_while_a_station_catches_up_in_its_lead_in_are_not_the_nodes():
    served = Served(lead_in=20)
    assert served.open() == served.report(*[Result.MISSED] * 17) == []
    assert served.report(Result.IDLE) == [Welcome(0, 500, 3)]
    assert not served.bridge.results


def test_nothing_is_sent_after_a_nodes_last_slot():
    served = Served(slots=2)
    served.open()
    for slot in range(3):
        served.tell(Act(slot, True))
    assert [transmit for transmit, _ in served.acts] == [True, True, False]
    assert served.report(Result.ACK, Result.ACK)[-1] == End()


def test_a_node_that_leaves_frees_every_lane():
    served = Served()
    served.open()
    served.tell(Act(0, True))
    served.tell(Leave())
    assert served.acts == [(True, 0), (False, 1), (False, 2)]


def test_a_node_without_lanes_is_refused_and_the_air_goes_on():
    served = Served(lanes=1)
    assert served.open() == [Refused(Reason.NOT_ADMITTED)]
    assert served.bridge.drops.counts == {"too_few_lanes": 1}
    assert len(served.acts) == 3


def test_a_node_joins_again_when_the_lanes_change():
    served = Served()
    served.open()
    assert served.open(lanes=5) == [Refused(Reason.NOT_JOINED)]
    served.tell(Join("a", 1, 63))
    assert served.report(Result.IDLE, lanes=5) == [Welcome(5, 500, 5)]


def test_a_repeat_that_crosses_a_burst_of_feedback_is_not_called_late():
    served = Served()
    served.open()
    served.tell(Act(0, True))
    served.report(Result.ACK, Result.MISSED, Result.MISSED)
    assert served.tell(Act(0, True)) == served.tell(Act(1, True)) == []
    assert served.bridge.drops.counts == {"repeated": 1, "late": 1}


def test_a_node_that_follows_the_frames_size_is_told_when_it_changes():
    served, join = Served(), Join("a", 1, 63, asks_frame_bytes=True)
    served.tell(join)
    assert served.open() == [Welcome(0, 500, 3, 8)]
    replies = served.bridge.report([Report(Result.MISSED)], 500, 4, 0, 3)
    assert [reply for _, reply in replies] == [Refused(Reason.NOT_JOINED)]
    assert served.tell(join) == []
    assert served.bridge.report([Report(Result.IDLE)], 500, 4, 0, 3)[0][1] == Welcome(4, 500, 3, 4)
