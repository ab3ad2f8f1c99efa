#!/usr/bin/python3
"""One station's front end on a USRP, for a bridge or the access point.

    USRP source -> time stamper -> PUB sink at --rx
    PULL source at --tx -> USRP sink, which sends each burst at its tx_time
    PULL source at --tx -> watcher, which has the time stamper confirm each burst that is in time
    the sink's reports of late bursts and underflows -> time stamper, which tags the samples

This has not been run on hardware. Transmit only in a band where you are licensed or permitted to,
or through cables and attenuators.
"""

import argparse
import math
import os
import signal
import sys
import threading
import time
from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio import gr, uhd, zeromq

STAMP_EVERY = 8192
# Small pieces reach the bridge sooner, which shortens the turnaround.
MOST_SAMPLES_A_MESSAGE = 1024
# GNU Radio rests a source for 250 ms once it returns no samples, which would make bursts late.
WAIT_FOR_EVER = -1
# The tag for each event that the USRP sink reports. It also reports every burst that went well.
FAULTS = {
    "time_error": "tx_late",
    "underflow": "tx_underflow",
    "underflow_in_packet": "tx_underflow",
}
MOST_WAITING_FAULTS = 1024
MOST_UNREPORTED_BURSTS = 256
# The radio's clock is judged by the promptest samples of this long, as a stall delays the others.
CLOCK_MEMORY_S = 0.25


def say(text: str) -> None:
    print(f"usrp: {text}", file=sys.stderr, flush=True)


class TimeStamper(gr.sync_block):  # type: ignore[misc]
    """Repeats the rx_time and rx_rate tags, for a bridge that starts after the flowgraph.

    The USRP source gives them only with its first sample and after an overflow. It also turns the
    sink's messages into tags, as the stream is the only way to the bridge.
    """

    def __init__(self, rate: float) -> None:
        super().__init__("time stamper", [np.complex64], [np.complex64])
        self.rate = rate
        self.known: tuple[int, int, float] | None = None
        self.next_stamp = 0
        self.faults: deque[tuple[str, Any]] = deque(maxlen=MOST_WAITING_FAULTS)
        self.arrivals: deque[tuple[float, float]] = deque()  # the radio's time, and this host's
        self.message_port_register_in(pmt.intern("async_msgs"))
        self.set_msg_handler(pmt.intern("async_msgs"), self.note_event)

    def note_event(self, message: Any) -> None:
        codes, when = read_event(message)
        for key in {tag for code, tag in FAULTS.items() if code in codes}:
            self.faults.append((key, when))

    def radio_time(self) -> float:
        """The time of the sample that should be coming in now, or infinity before the first."""
        lead = max((radio - host for radio, host in self.arrivals.copy()), default=math.inf)
        return time.monotonic() + lead

    def work(self, inputs: Any, outputs: Any) -> int:
        count, first = len(outputs[0]), self.nitems_read(0)
        outputs[0][:] = inputs[0]
        for tag in self.get_tags_in_window(0, 0, count, pmt.intern("rx_time")):
            self.known = (tag.offset, *pmt.to_python(tag.value))
            self.next_stamp = tag.offset + STAMP_EVERY
            self.add_item_tag(0, tag.offset, pmt.intern("confirms"), pmt.PMT_T)
        if self.known is None:
            return count
        offset, seconds, fraction = self.known
        whole, fraction = divmod(fraction + (first - offset) / self.rate, 1.0)
        now = seconds + int(whole), fraction
        self.arrivals.append((sum(now) + count / self.rate, time.monotonic()))
        while self.arrivals[0][0] < sum(now) - CLOCK_MEMORY_S:
            self.arrivals.popleft()
        if first >= self.next_stamp:
            self.next_stamp = first + STAMP_EVERY
            self.add_item_tag(0, first, pmt.intern("rx_time"), time_tag(*now))
            self.add_item_tag(0, first, pmt.intern("rx_rate"), pmt.from_double(self.rate))
            self.add_item_tag(0, first, pmt.intern("confirms"), pmt.PMT_T)
        while self.faults:
            key, when = self.faults.popleft()
            self.add_item_tag(0, first, pmt.intern(key), time_tag(*(when or now)))
        return count


class Watcher(gr.sync_block):  # type: ignore[misc]
    """Confirms each burst that reaches the sink in time.

    gr-uhd polls for the radio's reports every 100 ms, so "late" may come long after the slot has
    closed. A burst is therefore judged here, at once, and the reports only teach `margin`: how
    long before its time a burst must be here.
    """

    def __init__(self, stamper: TimeStamper) -> None:
        super().__init__("watcher", [np.complex64], None)
        self.stamper = stamper
        self.margin = 0.0
        self.unreported: deque[tuple[float, float]] = deque(maxlen=MOST_UNREPORTED_BURSTS)
        self.message_port_register_in(pmt.intern("async_msgs"))
        self.set_msg_handler(pmt.intern("async_msgs"), self.note_event)

    def work(self, inputs: Any, _: Any) -> int:
        for tag in self.get_tags_in_window(0, 0, len(inputs[0]), pmt.intern("tx_time")):
            when, came = pmt.to_python(tag.value), self.stamper.radio_time()
            self.unreported.append((sum(when), came))
            if sum(when) - came > self.margin:
                self.stamper.faults.append(("tx_in_time", when))
        return len(inputs[0])

    def note_event(self, message: Any) -> None:
        codes, when = read_event(message)
        if when is None or not codes & {"time_error", "burst_ack"}:
            return
        # A report names no burst. It is of the last one that was both due and here by then.
        past = [burst for burst in self.unreported if max(burst) <= sum(when)]
        if not past:
            return
        for burst in past:
            self.unreported.remove(burst)
        due, came = past[-1]
        if "time_error" in codes:
            self.margin = max(self.margin, sum(when) - came)
        else:
            self.margin = max(0.0, min(self.margin, due - came))


def read_event(message: Any) -> tuple[set[str], Any]:
    """The codes of one of the sink's reports, and its time if it has one."""
    event = pmt.cdr(message)
    codes = pmt.dict_ref(event, pmt.intern("event_code"), pmt.PMT_NIL)
    when = pmt.to_python(pmt.dict_ref(event, pmt.intern("time_spec"), pmt.PMT_NIL))
    return {c for c in (*FAULTS, "burst_ack") if pmt.list_has(codes, pmt.intern(c))}, when


def time_tag(seconds: int, fraction: float) -> Any:
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def open_usrp(options: argparse.Namespace) -> tuple[Any, Any]:
    source = uhd.usrp_source(options.device, uhd.stream_args(cpu_format="fc32", channels=[0]))
    # By default a USRP drops only the late packets of a burst, reports each, and sends the rest.
    stream = uhd.stream_args(cpu_format="fc32", args="underflow_policy=next_burst", channels=[0])
    # With no length tag named, the sink takes its bursts from tx_sob and tx_eob.
    sink = uhd.usrp_sink(options.device, stream, "")
    for name, side, gain, antenna in (
        ("rx", source, options.rx_gain, options.rx_antenna),
        ("tx", sink, options.tx_gain or 0.0, options.tx_antenna),
    ):
        side.set_samp_rate(options.sample_rate)
        # The offset moves the oscillator's leakage out of the channel.
        side.set_center_freq(uhd.tune_request(options.frequency, 2 * options.sample_rate), 0)
        side.set_gain(gain, 0)
        side.set_antenna(antenna, 0)
        # UHD takes the nearest gain that it has, and says nothing.
        gains = side.get_gain_range(0)
        say(
            f"{name} on {antenna} has a gain of {side.get_gain(0):g} dB; "
            f"--{name}-gain can be from {gains.start():g} to {gains.stop():g}"
        )
    if options.tx_gain is None:
        say("no --tx-gain was given, and at 0 dB other radios will hardly hear this one")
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
    graph.watcher = Watcher(graph.stamper)
    bursts = zeromq.pull_source(item, 1, tx, WAIT_FOR_EVER, True)
    graph.connect(bursts, sink)
    graph.connect(bursts, graph.watcher)  # beside the sink, so that it delays no burst
    for block in (graph.stamper, graph.watcher):
        graph.msg_connect(sink, "async_msgs", block, "async_msgs")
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
    add("--tx-gain", type=float, help="in dB; without it 0, which is the weakest")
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
