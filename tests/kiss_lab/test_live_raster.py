"""The raster that `kiss run` draws in a terminal. test_displays.py runs it in a real one."""

import io
from contextlib import closing

import pytest
from rich.console import Console

from channel_emulator.record import SlotRecord
from channel_emulator.trace import STREAM_NAME, TraceFollower, TraceWriter
from kiss_lab.terminal.raster import LiveRaster


def record(slot, senders, lost=False):
    won = senders if len(senders) == 1 and not lost else []
    return SlotRecord(slot, min(len(senders), 2), 2, senders, [], won, [], [], [], [], 0, [])


def taking_turns(nodes, slots):
    raster = LiveRaster([str(node) for node in range(nodes)], 240)
    raster.slots.extend(record(slot, [str(slot % 240 % nodes)]) for slot in range(slots))
    raster.figures = {"throughput": 1.0, "fairness": 1.0}
    return raster


def draw(raster, width=80, height=24):
    console = Console(file=io.StringIO(), width=width, height=height)
    return console.render_lines(raster, pad=False)


def text(raster, *size):
    return ["".join(cell.text for cell in line) for line in draw(raster, *size)]


def test_a_cell_shows_its_latest_slot_and_is_filled_if_its_node_kept_it():
    raster = LiveRaster(["0", "1"], 5)
    senders = [["0"], ["0"], ["1"], ["1"], ["1"], ["0"], ["1"], ["0", "1"], []]
    raster.slots.extend(record(slot, each) for slot, each in enumerate(senders))
    raster.slots.append(record(9, ["1"], lost=True))
    cells, _, figures = text(raster)
    assert (cells.split(), figures) == (["0", "1", "*", ".", "-"], "collisions 0.100")
    assert [bool(cell.style.reverse) for cell in draw(raster)[0]] == [True] + [False] * 4


@pytest.mark.parametrize("nodes", [1, 10, 200])
def test_a_settled_schedule_stands_still_and_names_every_node(nodes):
    early, late = taking_turns(nodes, 500), taking_turns(nodes, 2777)
    assert draw(early) == draw(late)
    assert " ".join(text(late)[:-2]).split() == [str(phase % nodes) for phase in range(240)]


@pytest.mark.parametrize("nodes", [1, 200])
@pytest.mark.parametrize("size", [(1, 1), (10, 5), (20, 40), (40, 10), (80, 3), (300, 6)])
def test_it_fits_any_terminal_with_room_for_the_bar(nodes, size):
    lines = text(taking_turns(nodes, 300), *size)
    assert len(lines) <= max(size[1] - 2, 0)
    assert all(len(line) <= size[0] and line.isascii() for line in lines)
    assert size[1] < 3 or any(line.startswith("throughput") for line in lines)


def test_a_terminal_too_small_for_the_cycle_says_how_much_it_shows():
    assert text(taking_turns(200, 300), 60, 6)[2].startswith("120 of 240 slots")


def test_a_follower_gets_each_slot_once_however_the_trace_is_cut(tmp_path):
    records = [record(slot, ["0"]) for slot in range(9)]
    with TraceWriter(tmp_path) as trace:
        for each in records:
            trace.add(each)
            if each.slot % 3 == 2:
                trace.flush()
        stream = (tmp_path / STREAM_NAME).read_bytes()
    with closing(TraceFollower(tmp_path)) as follower:
        seen = follower.new_records(100)
        for start in range(0, len(stream), 97):
            with (tmp_path / STREAM_NAME).open("ab") as file:
                file.write(stream[start : start + 97])
            seen += follower.new_records(100)
    assert seen == records
    with closing(TraceFollower(tmp_path)) as follower:
        assert follower.new_records(4) == records[-4:]
