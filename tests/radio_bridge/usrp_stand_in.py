"""Runs the USRP flowgraph under GNU Radio's Python, with stand-ins for the two device blocks.

The source tags as gr-uhd's does: once at the start, and once more after an overflow, which comes
when the sink has had a burst, unless LATENCY_S is set.
The sink prints the tags that it gets, and reports on each burst as
gr-uhd's does: as late if the source's clock has passed its time, and otherwise with an underflow
and then as sent. Like a B200, it reports each packet of a late burst unless told otherwise.
As in gr-uhd, whose loop sleeps between two polls, the reports come up to 100 ms afterwards. A burst
takes LATENCY_S from the sink to the radio.
"""

import json
import os
import sys
import threading
import time
from collections import deque
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pmt
from gnuradio import gr, uhd

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).parents[2] / "deploy" / "gnuradio"))
import usrp  # noqa: E402

RATE = 100_000.0
LOST = 12_345
PACKET = 100
POLL_S = 0.1
LATENCY_S = float(os.environ.get("LATENCY_S", 0))


class Source(gr.sync_block):
    def __init__(self):
        super().__init__("source", None, [np.complex64])
        self.lost, self.tag_now = 0, True

    def work(self, _, outputs):
        count, offset = min(1000, len(outputs[0])), self.nitems_written(0)
        outputs[0][:count] = 0
        if self.tag_now:
            self.tag_now, self.lost = False, LOST if offset else 0
            seconds, fraction = divmod((offset + self.lost) / RATE, 1)
            now = pmt.make_tuple(pmt.from_uint64(500 + int(seconds)), pmt.from_double(fraction))
            self.add_item_tag(0, offset, pmt.intern("rx_time"), now)
            self.add_item_tag(0, offset, pmt.intern("rx_rate"), pmt.from_double(RATE))
            self.add_item_tag(0, offset, pmt.intern("rx_freq"), pmt.from_double(2.45e9))
        time.sleep(count / RATE)
        return count


class Sink(gr.sync_block):
    def __init__(self):
        super().__init__("sink", [np.complex64], None)
        self.message_port_register_out(pmt.intern("async_msgs"))
        self.first = self.time = None
        self.reports = deque()
        threading.Thread(target=self.poll, daemon=True).start()

    def poll(self):
        while True:
            time.sleep(POLL_S)
            while self.reports:
                self.message_port_pub(pmt.intern("async_msgs"), self.reports.popleft())

    def report(self, code, seconds):
        whole, fraction = divmod(seconds, 1)
        event = pmt.make_dict()
        for key, value in (
            ("event_code", pmt.list_add(pmt.PMT_NIL, pmt.intern(code))),
            ("time_spec", pmt.cons(pmt.from_long(int(whole)), pmt.from_double(fraction))),
            ("channel", pmt.from_uint64(0)),
        ):
            event = pmt.dict_add(event, pmt.intern(key), value)
        self.reports.append(pmt.cons(pmt.intern("uhd_async_msg"), event))

    def finish_burst(self, samples):
        now = 500 + (source.nitems_written(0) + source.lost) / RATE + LATENCY_S
        if self.time >= now:
            self.report("underflow", self.time)
            self.report("burst_ack", self.time)
            source.tag_now = not LATENCY_S
            return
        _, stream, _ = uhd.usrp_sink.call_args.args
        whole_burst = "underflow_policy=next_burst" in stream.args.to_string()
        for _ in range(1 if whole_burst else -(-samples // PACKET)):
            self.report("time_error", now)

    def work(self, inputs, _):
        for tag in self.get_tags_in_window(0, 0, len(inputs[0])):
            key = pmt.symbol_to_string(tag.key)
            # The very conversions that usrp_sink makes, which throw on a value of another type.
            if key == "tx_time":
                seconds, fraction = pmt.tuple_ref(tag.value, 0), pmt.tuple_ref(tag.value, 1)
                value = [pmt.to_uint64(seconds), pmt.to_double(fraction)]
                self.first, self.time = tag.offset, sum(value)
            elif key in ("tx_sob", "tx_eob"):
                value = pmt.to_bool(tag.value)
            else:
                continue
            print(json.dumps([tag.offset, key, value]), flush=True)
            if key == "tx_eob":
                self.finish_burst(tag.offset + 1 - self.first)
        return len(inputs[0])


def set_gain(device, most, gain, _channel):
    device.get_gain.return_value = min(most, gain)


source, sink = Source(), Sink()
# These accept only the methods that the real blocks have.
devices = {name: mock.Mock(spec=getattr(uhd, name)) for name in ("usrp_source", "usrp_sink")}
devices["usrp_source"].get_samp_rate.return_value = RATE
for device, most in zip(devices.values(), (76, 89.75), strict=True):
    device.get_gain_range.return_value = uhd.meta_range_t(0, most, 0.25)
    device.set_gain.side_effect = partial(set_gain, device, most)
real_build = usrp.build
with (
    mock.patch.multiple(uhd, **{name: mock.Mock(return_value=d) for name, d in devices.items()}),
    mock.patch.object(usrp, "build", lambda _, __, *rest: real_build(source, sink, *rest)),
):
    usrp.main()
