from contextlib import suppress

import pyarrow as pa
import pytest

from channel_emulator.record import Outcome, SlotRecord
from channel_emulator.trace import PARQUET_NAME, STREAM_NAME, TraceWriter, read_records
from kiss_base.errors import InputError, RunError
from kiss_lab.summary import summarise

RECORDS = [
    SlotRecord(slot, Outcome.SUCCESS, 1, ["0"], [], ["0"], [1], [], ["0"] * (not slot), [], 1, [])
    for slot in range(30)
]


@pytest.fixture
def open_trace(tmp_path):
    """A writer that has written three batches of ten slots, its bytes, and where each ends."""
    (tmp_path / "settings.toml").write_text("slots = 30")
    writer, ends = TraceWriter(tmp_path), []
    for record in RECORDS:
        writer.add(record)
        if record.slot % 10 == 9:
            writer.flush()
            ends.append((tmp_path / STREAM_NAME).stat().st_size)
    whole = (tmp_path / STREAM_NAME).read_bytes()
    yield writer, whole, ends
    with suppress(RunError):
        writer.close()


def overwritten(data, start, patch):
    return data[:start] + patch + data[start + len(patch) :]


def test_the_stream_is_plain_arrow(open_trace):
    assert pa.ipc.open_stream(open_trace[1]).read_all()["slot"].to_pylist() == list(range(30))


@pytest.mark.parametrize("patch", [b"\xff" * 8, bytes(8), b"\x01\x00\x00\x00"])
def test_damage_anywhere_in_a_middle_batch_is_named_or_harmless(open_trace, tmp_path, patch):
    _, whole, ends = open_trace
    errors = set()
    for start in range(ends[0], ends[1] - 8, 12):
        (tmp_path / STREAM_NAME).write_bytes(overwritten(whole, start, patch))
        try:
            assert list(read_records(tmp_path)) == RECORDS, start
        except InputError as error:
            errors.add(str(error).rpartition(": ")[2])
    assert errors == {"slots 10 to 19 are lost, which cuts off 10 later slots"}


def test_a_tail_torn_anywhere_is_no_damage(open_trace, tmp_path):
    _, whole, ends = open_trace
    for size in range(ends[1], ends[2], 7):
        (tmp_path / STREAM_NAME).write_bytes(whole[:size])
        assert list(read_records(tmp_path)) == RECORDS[:20]


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda whole, ends: overwritten(whole, ends[0], bytes(64)), "slots 10 to 19 are lost"),
        (lambda whole, ends: whole[: ends[0]] + whole[ends[1] :], "slots 10 to 19 are lost"),
        (lambda whole, ends: overwritten(whole, ends[2] - 40, b"x" * 8), "from 20 on are lost"),
        (lambda whole, ends: whole[: ends[0] + 50], "slots 10 to 29 are lost"),
    ],
)
def test_closing_a_damaged_trace_fails_and_keeps_it(open_trace, tmp_path, damage, lost):
    writer, whole, ends = open_trace
    (tmp_path / STREAM_NAME).write_bytes(damage(whole, ends))
    with pytest.raises(RunError, match=lost):
        writer.close()
    assert (tmp_path / STREAM_NAME).read_bytes() == damage(whole, ends)
    assert not (tmp_path / PARQUET_NAME).exists()


def test_the_summary_and_the_report_say_what_was_lost(open_trace, tmp_path, kiss):
    _, whole, ends = open_trace
    (tmp_path / STREAM_NAME).write_bytes(overwritten(whole, ends[0], bytes(64)))
    summary = summarise(tmp_path)
    assert (summary["slots"], summary["complete"]) == (10, False)
    assert "slots 10 to 19 are lost" in summary["warnings"][0]
    done = kiss("report", tmp_path)
    assert "slots 10 to 19 are lost" in done.stderr
    assert "slots 10 to 19 are lost" in (tmp_path / "report/report.html").read_text()
