import contextlib
import json
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio_bridge.iq.wire import Tag, WireError, pack, unpack

SAMPLES = np.arange(4).astype(np.complex64)
MESSAGE = pack(SAMPLES, [(0, "tx_sob", True), (3, "tx_time", (7, 0.25))], offset=100)


def test_what_is_packed_is_unpacked():
    offset, samples, tags = unpack(MESSAGE)
    assert offset == 100
    assert samples.tolist() == SAMPLES.tolist()
    assert tags == [Tag(0, "tx_sob", True), Tag(3, "tx_time", (7, 0.25))]


def with_value(value):
    return struct.pack("<HBQQQ", 0x5FF0, 1, 0, 1, 0) + b"\x02\0\1k" + value + b"\1" + bytes(8)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (SAMPLES.tobytes(), "pass_tags"),
        (b"", "cut short"),
        (MESSAGE[:30], "cut short"),
        (MESSAGE[:-3], "whole number"),
        (MESSAGE[:-8], "outside"),
        (with_value(b"\x7f"), "unknown type"),
        (with_value(b"\x07" * 5000), "too deeply"),
        (with_value(b"\x0c\xff\xff\xff\xff"), "cut short"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(data, cause):
    with pytest.raises(WireError, match=cause):
        unpack(data)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(0, len(MESSAGE)), st.binary(max_size=12))
def test_damage_raises_nothing_but_wire_error(place, junk):
    with contextlib.suppress(WireError):
        chunk = unpack(MESSAGE[:place] + junk + MESSAGE[place + len(junk) :])
        assert all(0 <= tag.at < len(chunk.samples) for tag in chunk.tags)


EVERY_TYPE = """
import json, pmt, numpy as np
values = [pmt.to_pmt(v) for v in (None, True, 5, -2**40, 1.5, 2j, "s", (1, 2.0), {"a": 1, "b": 2})]
values += [pmt.from_uint64(9), pmt.cons(pmt.PMT_T, pmt.PMT_F), pmt.make_vector(2, pmt.PMT_T)]
for name in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split():
    values.append(getattr(pmt, f"make_{name}vector")(3, 1))
print(json.dumps([pmt.serialize_str(value).hex() for value in values]))
"""


def test_tags_of_every_type_that_gnu_radio_writes_are_stepped_over(gnuradio):
    written = subprocess.run([gnuradio, "-c", EVERY_TYPE], capture_output=True, check=True)
    values = json.loads(written.stdout)
    assert len(values) == 24
    for value in values:
        assert unpack(with_value(bytes.fromhex(value))).samples.tolist() == [0], value
