"""The trace of a standing network: its segments, its limits and a disk that fails."""

import errno
import os
import resource
import shutil
import threading
import time
from contextlib import contextmanager
from functools import partial

import pyarrow.parquet as pq
import pytest

from channel_emulator.daemon import retention, standing
from channel_emulator.daemon.retention import Limits, enforce, read_limits
from channel_emulator.daemon.standing import Segments, standing_recording
from channel_emulator.trace import PARQUET_NAME, STREAM_NAME, TraceWriter, read_records
from channel_emulator.trace_segments import in_use, list_segments, segment_path, stored_trace
from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab import standing as closing
from kiss_lab.metrics import measure
from kiss_lab.settings.resolve import resolve

SLOTS = 6000
GROUPS = [{"nodes": 2}, {"nodes": 1, "join": 700, "leave": 4100}, {"nodes": 1, "join": 2500}]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An ordinary run, in which nodes come and go."""
    folder = tmp_path_factory.mktemp("whole")
    simulate({"policy": "p-aloha", "slots": SLOTS, "seed": 1, "groups": GROUPS}, folder)
    return folder


@pytest.fixture(scope="module")
def records(whole):
    return list(read_records(whole))


@pytest.fixture(autouse=True)
def small_and_quick(monkeypatch):
    monkeypatch.setattr(retention, "SEGMENT_BYTES", 50_000)
    monkeypatch.setattr(standing, "RETRY_S", 0)


@pytest.fixture
def runs(tmp_path):
    return tmp_path / "runs"


def segments_in(runs, **limits):
    again = partial(closing.next_folder, None, runs, resolve({"seed": 1}))
    return Segments(again(), again, Limits(**limits), runs)


def feed(recorder, records):
    for record in records:
        recorder.add(record)
        if record.slot % 100 == 99:
            recorder.flush()


def recorded(runs, records, **limits):
    segments = segments_in(runs, **limits)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records)
    return segments.folder


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@contextmanager
def no_room():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def errors(monkeypatch):
    """What was logged as an error. Under `no_room`, pytest's own capture could not take it."""

    class Log(list):
        def error(self, event, **details):
            self.append((event, details.get("cause")))

        def warning(self, *_, **__):
            pass

    monkeypatch.setattr(standing, "log", Log())
    return standing.log


def test_segments_hold_the_same_trace_and_give_the_same_summary(runs, records, whole):
    folder = recorded(runs, records)
    assert len(list_segments(folder)) > 5
    assert list(read_records(folder)) == records
    assert pq.read_table(folder / PARQUET_NAME).equals(pq.read_table(whole / PARQUET_NAME))
    shutil.copy(whole / "settings.toml", folder)
    assert measure(folder).summary == measure(whole).summary


def test_a_short_trace_is_the_one_file_of_any_run(runs, records):
    folder = recorded(runs, records[:300])
    assert {path.name for path in folder.iterdir()} == {"settings.toml", PARQUET_NAME}
    assert pq.read_schema(folder / PARQUET_NAME).metadata == {b"kiss_trace_version": b"1"}


@pytest.mark.parametrize("first", [1, 700, 2048, 2500, 4100, 5999])
def test_a_range_is_measured_as_a_run_of_its_own(runs, records, whole, first):
    part = records[first : first + 1500]
    for folder in whole, recorded(runs, records):
        measured = measure(folder, window=len(part), slots=slice(first, first + len(part)))
        (row,) = measured.series.to_pylist()
        assert (row["slot"], row["slots"]) == (first, len(part))
        assert row["throughput"] == sum(len(record.delivered) for record in part) / len(part)
        assert row["nodes_present"] == sum(record.present for record in part) / len(part)
        assert ("2" in {node["id"] for node in measured.summary["per_node"]}) == (first < 4100)
        assert measured.summary["warnings"] == []


def test_a_reader_keeps_its_view_while_the_stream_is_packed(runs, records):
    segments = segments_in(runs)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records[:1000])
        with stored_trace(segments.folder) as trace:
            feed(recorder, records[1000:])
            (stretch,) = trace.stretches()
            slots = [slot for batch in trace.excerpt(stretch) for slot in batch["slot"].to_pylist()]
    assert slots == list(range(max(len(slots), 1000)))


def test_a_kill_at_any_step_of_closing_a_segment_leaves_each_slot_once(runs, records, tmp_path):
    segments, killed = segments_in(runs), tmp_path / "killed"
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records[:1000])
        stream = (segments.folder / STREAM_NAME).read_bytes()
    shutil.copytree(segments.folder, killed)
    (killed / PARQUET_NAME / ".000000001000-000000001099.parquet.partial").write_bytes(b"PAR1")
    for left_behind in stream, b"":
        (killed / STREAM_NAME).write_bytes(left_behind)
        assert list(read_records(killed)) == records[:1000]


def test_a_size_limit_spans_restarts_and_keeps_the_newest(runs, records):
    first = recorded(runs, records)
    segments = segments_in(runs, size=100_000)
    with standing_recording(segments, real_time=False) as recorder:
        for start in range(0, SLOTS, 100):
            feed(recorder, records[start : start + 100])
            assert size_of(runs) <= 100_000
    assert not first.exists()
    kept = list(read_records(segments.folder))
    assert 1000 < len(kept) < SLOTS
    assert kept == records[-len(kept) :]
    summary = measure(segments.folder).summary
    assert (summary["first_slot"], summary["slots"]) == (kept[0].slot, len(kept))
    assert f"holds only slots {kept[0].slot:,} to 5,999" in summary["warnings"][0]


def test_an_age_limit_deletes_only_old_traces_that_are_ours_and_idle(runs, records):
    names = "spent", "reported", "renamed", "experiment", "running", "read"
    folders = {name: recorded(runs, records[:1500]) for name in names}
    (folders["reported"] / "notes.txt").touch()
    (folders["experiment"] / "nodes").mkdir()
    folders["renamed"] = folders["renamed"].rename(runs / "keep-this")
    for index, folder in enumerate(folders.values()):
        for path in folder.rglob("*"):
            os.utime(path, (0, time.time() - 1000 + index))
    recent, before = recorded(runs, records[:1500]), size_of(runs)
    enforce(Limits(), runs, None)
    enforce(Limits(age_s=2000), runs, None)
    assert size_of(runs) == before

    with in_use(folders["running"]), stored_trace(folders["read"]):
        enforce(Limits(age_s=500), runs, None)
    assert not folders["spent"].exists()
    assert {path.name for path in folders["reported"].iterdir()} == {"notes.txt", "settings.toml"}
    for folder in (*(folders[name] for name in names[2:]), recent):
        assert list(read_records(folder)) == records[:1500]


def test_under_an_age_limit_a_segment_closes_however_small_it_is(runs, records):
    segments = segments_in(runs, age_s=0.08)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records[:100])
        for _ in range(2):
            time.sleep(0.1)
            recorder.flush()
        assert [path.name for path in runs.rglob("*") if path.is_file()] == ["settings.toml"]


def test_a_full_disk_leaves_a_gap_that_is_counted_and_named(runs, records, errors):
    segments = segments_in(runs)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records[:1000])
        with no_room():
            feed(recorder, records[1000:3000])
        assert (recorder.is_recording, recorder.unrecorded) == (False, 2000)
        feed(recorder, records[3000:])
        assert (recorder.is_recording, recorder.unrecorded) == (True, 2000)
    ((event, cause),) = errors
    assert ("recording has stopped" in event, os.strerror(errno.EFBIG) in cause) == (True, True)
    assert list(read_records(segments.folder)) == records[:1000] + records[3000:]
    summary = closing.closing_summary(segments)
    assert (summary["first_slot"], summary["nodes"], summary["complete"]) == (3000, 4, False)
    assert "0 to 999; 3,000 to 5,999" in summary["warnings"][0]
    assert measure(segments.folder, slots=slice(2000)).slots == range(1000)
    with pytest.raises(InputError, match="none of the trace's slots"):
        measure(segments.folder, slots=slice(1000, 3000))


@pytest.mark.parametrize("fault", ["deleted", "folder deleted", "overwritten"])
def test_the_recording_outlives_the_loss_of_its_stream(runs, records, errors, fault):
    segments = segments_in(runs)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records[:200])
        stream = segments.folder / STREAM_NAME
        if fault == "overwritten":
            with stream.open("r+b") as file:
                file.seek(3000)
                file.write(b"x" * 100)
        else:
            stream.unlink() if fault == "deleted" else shutil.rmtree(runs)
        feed(recorder, records[200:])
    assert len(errors) == 1
    assert 200 <= segments.unrecorded < 1000
    assert list(read_records(segments.folder)) == records[segments.unrecorded :]
    assert len(list(segments.folder.glob("damaged-*"))) == (fault == "overwritten")


def test_a_disk_that_hangs_holds_up_no_slot_and_fills_no_memory(runs, records, monkeypatch):
    disk_answers, flush, segments = threading.Event(), TraceWriter.flush, segments_in(runs)
    monkeypatch.setattr(standing, "MOST_UNWRITTEN_SLOTS", 2000)
    with standing_recording(segments, real_time=True) as recorder:
        monkeypatch.setattr(TraceWriter, "flush", lambda w: disk_answers.wait(60) and flush(w))
        feed(recorder, records)
        assert (recorder.is_recording, recorder.unrecorded) == (False, 4000)
        disk_answers.set()
    assert list(read_records(segments.folder)) == records[:100] + records[4100:]


def test_a_stop_reads_only_the_last_slots(runs, records, monkeypatch):
    monkeypatch.setattr(closing, "SUMMARISED_SLOTS", 1000)
    segments = segments_in(runs)
    with standing_recording(segments, real_time=False) as recorder:
        feed(recorder, records)
    oldest = segment_path(segments.folder, list_segments(segments.folder)[0])
    oldest.write_bytes(b"not Parquet")
    summary = closing.closing_summary(segments)
    assert (summary["first_slot"], summary["slots"]) == (5000, 1000)
    assert "slots 5,000 to 5,999" in summary["warnings"][0]
    with pytest.raises(InputError, match=f"{oldest.name} is damaged"):
        measure(segments.folder)


def test_limits_are_read_in_their_units():
    assert read_limits("1.5GB", "90d") == (1_500_000_000, 90 * 86_400)
    assert read_limits("2 MiB", "30m") == (2**21, 1800)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--runs=runs", "--keep-size=10"], "such as 500MB"),
        (["--runs=runs", "--keep-size=5kB"], "at least 1MB"),
        (["--runs=runs", "--keep-age=6M"], "such as 45s"),
        (["--runs=runs", "--keep-age=0d"], "at least 10s"),
        (["--keep-age=1d"], "need --runs or --out"),
    ],
)
def test_a_wrong_limit_is_refused_before_anything_is_made(kiss, runs, endpoint, flags, cause):
    done = kiss("emulator", f"--bind={endpoint}", *flags)
    assert (done.code, cause in done.stderr, runs.exists()) == (2, True, False)


def test_a_report_takes_a_range(kiss, runs, records):
    folder = recorded(runs, records)
    for text, cause in ("7000:", "which are 0 to 5,999"), ("5", "such as 1000:5000"):
        done = kiss("report", folder, "--slots", text)
        assert (done.code, cause in done.stderr) == (2, True)
    assert kiss("report", folder, "--slots", "-2,000:").code == 0
    page = (folder / "report/report.html").read_text()
    assert "slots 4,000 to 5,999" in page
    assert "from slot 5,000" in page
