#!/usr/bin/python3
"""One station's front end on a USRP, for a bridge or the access point.

    USRP source -> time stamper -> PUB sink at --rx
    PULL source at --tx -> USRP sink, which sends each burst at its tx_time

This has not been run on hardware. Transmit only in a band where you are licensed or permitted to,
or through cables and attenuators.
"""

import argparse
import os
import signal
import sys
import threading
import time
from typing import Any

import numpy as np
import pmt
from gnuradio import gr, uhd, zeromq

STAMP_EVERY = 8192
# Small pieces reach the bridge sooner, which shortens the turnaround.
MOST_SAMPLES_A_MESSAGE = 1024
# GNU Radio rests a source for 250 ms once it returns no samples, which would make bursts late.
WAIT_FOR_EVER = -1


class TimeStamper(gr.sync_block):  # type: ignore[misc]
    """Repeats the rx_time and rx_rate tags, for a bridge that starts after the flowgraph.

    The USRP source gives them only with its first sample and after an overflow.
    """

    def __init__(self, rate: float) -> None:
        super().__init__("time stamper", [np.complex64], [np.complex64])
        self.rate = rate
        self.known: tuple[int, int, float] | None = None
        self.next_stamp = 0

    def work(self, inputs: Any, outputs: Any) -> int:
        count, first = len(outputs[0]), self.nitems_read(0)
        outputs[0][:] = inputs[0]
        for tag in self.get_tags_in_window(0, 0, count, pmt.intern("rx_time")):
            self.known = (tag.offset, *pmt.to_python(tag.value))
            self.next_stamp = tag.offset + STAMP_EVERY
        if self.known is not None and first >= self.next_stamp:
            self.next_stamp = first + STAMP_EVERY
            offset, seconds, fraction = self.known
            whole, fraction = divmod(fraction + (first - offset) / self.rate, 1.0)
            now = pmt.make_tuple(pmt.from_uint64(seconds + int(whole)), pmt.from_double(fraction))
            self.add_item_tag(0, first, pmt.intern("rx_time"), now)
            self.add_item_tag(0, first, pmt.intern("rx_rate"), pmt.from_double(self.rate))
        return count


def open_usrp(options: argparse.Namespace) -> tuple[Any, Any]:
    stream = uhd.stream_args(cpu_format="fc32", channels=[0])
    source = uhd.usrp_source(options.device, stream)
    # With no length tag named, the sink takes its bursts from tx_sob and tx_eob.
    sink = uhd.usrp_sink(options.device, stream, "")
    for side, gain, antenna in (
        (source, options.rx_gain, options.rx_antenna),
        (sink, options.tx_gain, options.tx_antenna),
    ):
        side.set_samp_rate(options.sample_rate)
        # The offset moves the oscillator's leakage out of the channel.
        side.set_center_freq(uhd.tune_request(options.frequency, 2 * options.sample_rate), 0)
        side.set_gain(gain, 0)
        side.set_antenna(antenna, 0)
    # With the time of day, a burst from before a restart is late and dropped. Were it far in the
    # future, it would hold up the transmitter.
    source.set_time_now(uhd.time_spec(time.time()), uhd.ALL_MBOARDS)
    return source, sink


def build(source: Any, sink: Any, rate: float, rx: str, tx: str) -> Any:
    graph = gr.top_block("usrp station")
    item = gr.sizeof_gr_complex
    # The flowgraph does not keep a block written in Python alive.
    graph.stamper = TimeStamper(rate)
    graph.stamper.set_max_noutput_items(MOST_SAMPLES_A_MESSAGE)
    graph.connect(source, graph.stamper, zeromq.pub_sink(item, 1, rx, 100, True))
    graph.connect(zeromq.pull_source(item, 1, tx, WAIT_FOR_EVER, True), sink)
    return graph


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--device", required=True, help="UHD's device arguments, such as serial=1234567")
    add("--frequency", type=float, required=True, help="of the carrier, in Hz")
    add("--sample-rate", type=float, default=1e6, help="the same at every station")
    add("--rx-gain", type=float, default=30.0, help="in dB")
    add("--tx-gain", type=float, default=0.0, help="in dB")
    add("--rx-antenna", default="RX2")
    add("--tx-antenna", default="TX/RX")
    add("--rx", default="tcp://127.0.0.1:5600", help="where to publish received samples")
    add("--tx", default="tcp://127.0.0.1:5601", help="the bridge's --tx")
    options = parser.parse_args()
    if not (options.frequency > 0 and options.sample_rate > 0):
        parser.error("--frequency and --sample-rate must be above 0")
    return options


def main() -> None:
    options = read_options()
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try:
        source, sink = open_usrp(options)
        graph = build(source, sink, source.get_samp_rate(), options.rx, options.tx)
    except (RuntimeError, LookupError, ValueError) as error:
        sys.exit(f"cannot open the USRP or its sockets: {error}")
    graph.start()
    while not stop.is_set():
        time.sleep(0.2)
    graph.stop()
    # The waiting source cannot be joined. The pause lets the USRP blocks end their streams.
    time.sleep(1)
    os._exit(0)


if __name__ == "__main__":
    main()
