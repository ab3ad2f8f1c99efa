import hashlib

import pytest

from channel_emulator.trace import PARQUET_NAME, STREAM_NAME, TraceWriter, read_records
from kiss_base import InputError
from kiss_lab import simulate


@pytest.fixture
def run(tmp_path):
    settings = {"policy": "p-aloha", "nodes": 3, "slots": 5000, "seed": 1}
    return simulate(settings, tmp_path / "run"), list(read_records(tmp_path / "run"))


def test_a_torn_stream_opens_up_to_its_last_whole_batch(run, tmp_path):
    _, records = run
    (tmp_path / "torn").mkdir()
    with TraceWriter(tmp_path) as trace:
        for record in records:
            trace.add(record)
        written = (tmp_path / STREAM_NAME).read_bytes()
    assert list(read_records(tmp_path)) == records
    assert not (tmp_path / STREAM_NAME).exists()
    for lost_bytes, slots in [(0, 4096), (1, 2048), (5000, 2048)]:
        (tmp_path / "torn" / STREAM_NAME).write_bytes(written[: len(written) - lost_bytes])
        assert list(read_records(tmp_path / "torn")) == records[:slots]


def test_the_outcome_follows_from_the_number_of_senders(run):
    _, records = run
    assert {record.outcome for record in records} == {0, 1, 2}
    for record in records:
        assert record.outcome == min(len(record.senders), 2)
        assert record.delivered == (record.senders if record.outcome == 1 else [])


def test_the_digest_is_as_documented(run):
    summary, records = run
    columns = ("senders", "empty", "delivered", "missed", "joined", "left")
    lines = [
        "|".join([str(r.slot), str(r.outcome), *(",".join(getattr(r, name)) for name in columns)])
        for r in records
    ]
    assert summary["trace_sha256"] == hashlib.sha256(("\n".join(lines) + "\n").encode()).hexdigest()


def test_a_foreign_file_is_named(tmp_path):
    (tmp_path / PARQUET_NAME).write_text("slot,outcome")
    with pytest.raises(InputError, match=r"trace\.parquet is damaged"):
        list(read_records(tmp_path))
