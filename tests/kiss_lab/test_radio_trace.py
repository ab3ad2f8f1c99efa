"""Merging the stations' records into a trace, and what a radio run's folder adds to it."""

import pytest

from channel_emulator.record import Outcome
from kiss_base.errors import InputError
from kiss_lab import simulate, summarise
from kiss_lab.runners.air import Air
from kiss_lab.runners.radio_trace import TraceMerger
from kiss_lab.runs.radio_record import RADIO_NAME, RadioRecord
from kiss_lab.settings.resolve import resolve
from radio_bridge.record import StationSlot, parse_slots, recording
from slot_protocol import Act, Result
from slot_protocol.roster import ActivePeriod


def listening(*slots):
    return [StationSlot(slot, Result.IDLE) for slot in slots]


def two_stations(slots=10, join=0):
    return TraceMerger({"a": ActivePeriod(), "b": ActivePeriod(join)}, slots)


def test_a_record_is_read_as_it_was_written(tmp_path):
    with recording(tmp_path / "slots.csv") as writer:
        writer.add(7, None, None)
        writer.flush()
        writer.add(8, Result.ACK, Act(0, True, b"", waited=4, offered=2, dropped=1))
    lines = (tmp_path / "slots.csv").read_bytes().splitlines(keepends=True)
    assert list(parse_slots(lines)) == [StationSlot(7, None), (8, Result.ACK, 1, 4, 2, 1)]


def test_a_slot_is_merged_once_every_station_is_past_it():
    merger = two_stations()
    merger.add("a", [StationSlot(50, Result.ACK, 1, waited=3), StationSlot(51, Result.NO_ACK, 1)])
    assert list(merger.new_records()) == []
    merger.add("b", [StationSlot(50, Result.SUCCESS, offered=2)])
    (won,) = merger.new_records()
    assert (won.slot, won.outcome, won.joined) == (0, Outcome.SUCCESS, ["a", "b"])
    assert (won.senders, won.delivered, won.delays, won.offered) == (["a"], ["a"], [4], 2)
    merger.add("b", [StationSlot(51, Result.NO_ACK, dropped=1)])
    (lost,) = merger.new_records()
    assert (lost.outcome, lost.senders, lost.delivered) == (Outcome.COLLISION, ["a", "b"], [])
    assert lost.empty == lost.dropped == ["b"]


@pytest.mark.parametrize(
    ("real_time", "given", "chosen"),
    [
        (False, {}, ("coded", False)),
        (True, {}, ("coded", True)),
        (True, {"bridge": {"format": "dqpsk", "interleave": False}}, ("dqpsk", False)),
        (True, {"bridge": {"turnaround_ms": 500}}, ("coded", False)),
        (True, {"groups": [{"traffic": {"file": "arrivals.csv"}}]}, ("coded", True)),
    ],
)
def test_real_time_slots_are_interleaved_where_that_can_work(real_time, given, chosen):
    bridge = resolve(Air(20, real_time, 1e6, 0).with_best_slots(given)).bridge
    assert (bridge.format, bridge.interleave) == chosen


def test_a_node_misses_the_slots_in_which_its_station_searched_for_the_beacon():
    merger = two_stations(slots=5)
    merger.add("a", listening(*range(50, 55)), ended=True)
    merger.add("b", listening(51, 54, 55, 56, 57), ended=True)
    records = list(merger.new_records())
    assert [record.missed for record in records] == [["b"], [], ["b"], ["b"], []]
    assert {record.present for record in records} == {2}


def test_a_node_is_present_only_from_its_joining_to_its_last_row():
    merger = two_stations(join=2)
    merger.add("a", listening(*range(5)))
    merger.add("b", [StationSlot(1, None), *listening(2)], ended=True)
    changes = [(record.joined, record.left, record.missed) for record in merger.new_records()]
    assert changes == [
        (["a"], [], []),
        ([], [], []),
        (["b"], [], []),
        ([], ["b"], []),
        ([], [], []),
    ]


def test_the_summary_has_what_the_run_knew_of_the_air(tmp_path):
    simulate({"nodes": 1, "slots": 20, "seed": 1, "policy": "p-aloha"}, tmp_path)
    air = {"snr_db": 5, "real_time": False, "sample_rate": 1e6, "latency_ms": 0}
    air |= {"lanes": 1, "data_share": 0.5, "capacity_bit_s": 1000}
    RadioRecord(**air, lost_beacons=3, warnings=["Lost."]).save(tmp_path)
    summary = summarise(tmp_path)
    assert (summary["snr_db"], summary["lost_beacons"], summary["warnings"]) == (5, 3, ["Lost."])
    RadioRecord(format=2, **air).save(tmp_path)
    with pytest.raises(InputError, match="upgrade"):
        summarise(tmp_path)
    (tmp_path / RADIO_NAME).write_text("{")
    with pytest.raises(InputError, match="damaged"):
        summarise(tmp_path)
