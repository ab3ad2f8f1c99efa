"""Runs the USRP flowgraph under GNU Radio's Python, with stand-ins for the two device blocks.

The source tags as gr-uhd's does: once at the start, and once more after an overflow, which comes
when the sink has had a burst. The sink prints the tags that it gets.
"""

import json
import sys
import time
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

    def work(self, inputs, _):
        for tag in self.get_tags_in_window(0, 0, len(inputs[0])):
            key = pmt.symbol_to_string(tag.key)
            # The very conversions that usrp_sink makes, which throw on a value of another type.
            if key == "tx_time":
                seconds, fraction = pmt.tuple_ref(tag.value, 0), pmt.tuple_ref(tag.value, 1)
                value = [pmt.to_uint64(seconds), pmt.to_double(fraction)]
            else:
                value = pmt.to_bool(tag.value)
            print(json.dumps([tag.offset, key, value]), flush=True)
            source.tag_now |= key == "tx_eob"
        return len(inputs[0])


source, sink = Source(), Sink()
# These accept only the methods that the real blocks have.
devices = {name: mock.Mock(spec=getattr(uhd, name)) for name in ("usrp_source", "usrp_sink")}
devices["usrp_source"].get_samp_rate.return_value = RATE
real_build = usrp.build
with (
    mock.patch.multiple(uhd, **{name: mock.Mock(return_value=d) for name, d in devices.items()}),
    mock.patch.object(usrp, "build", lambda _, __, *rest: real_build(source, sink, *rest)),
):
    usrp.main()
