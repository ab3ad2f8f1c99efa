#!/usr/bin/python3
"""Simulated air: every station's waveform is impaired, and all are summed and given noise.

    for each --tx:  PULL source -> timed transmitter, with its gain, phase, delay and offsets
    for all:        the sum of their bursts and noise -> PUB sink at --rx

Stations use it as they would a USRP: bursts tagged tx_sob, tx_time and tx_eob go in, and samples
tagged rx_time, tx_late and tx_underflow come out. It decodes nothing and knows nothing of slots.

In lockstep, the default, the clock also waits for the stations: it never passes the time in a
live station's latest quiet_until tag. So on a slow machine no burst is late.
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
from gnuradio import gr, zeromq

# The root mean square of a station's burst, to which --snr-db refers.
BURST_AMPLITUDE = 0.5
NOISE_AMPLITUDE = 0.01
# Each piece of the stream takes its noise from a random place in so many samples.
NOISE_POOL = 2**20
DELAY_TAPS = 12
# A burst is delayed piece by piece, each this share of a sample more than the last.
DELAY_STEP = 0.02
STAMP_EVERY = 8192
# After a pause, how much of the lost time the clock may make up.
CATCH_UP_S = 0.05
# In real time samples come in pieces, as from a device. Each piece wakes every block.
REAL_TIME_CHUNK_S = 0.002
SMALLEST_CHUNK = 256
WAIT_STEP_S = 0.25
MAX_WAITING_BURSTS = 64
# GNU Radio rests a source for 250 ms once it returns no samples, so ours never time out.
WAIT_FOR_EVER = -1


def say(text: str) -> None:
    print(f"simulated air: {text}", file=sys.stderr, flush=True)


class Path:
    """What happens to one station's bursts on their way to the air."""

    def __init__(self, snr_db: float, options: argparse.Namespace, draw: np.random.Generator):
        self.delay = draw.uniform(0, 1)
        gain = 10 ** (snr_db / 20) * NOISE_AMPLITUDE / BURST_AMPLITUDE
        self.gain = gain * np.exp(2j * np.pi * draw.uniform(0, 1))
        self.turns = draw.uniform(-1, 1) * options.carrier_offset_hz / options.sample_rate
        self.drift = draw.choice([-1e-6, 1e-6]) * options.clock_offset_ppm
        self.lost_tail = options.lost_tail
        self.piece = round(DELAY_STEP / abs(self.drift)) if abs(self.drift) > 1e-9 else sys.maxsize
        self.taps: dict[int, tuple[int, Any]] = {}
        self.carrier = np.ones(0, np.complex64)

    def carry(self, burst: Any, start: int) -> Any:
        burst = burst[: max(1, len(burst) - self.lost_tail)]
        margin = DELAY_TAPS + math.ceil(abs(self.drift) * len(burst))
        count = len(burst) + margin
        heard = np.zeros(count + 2 * margin, np.complex64)
        for first in range(0, len(burst), self.piece):
            whole, taps = self.filter_at(first)
            piece = np.convolve(burst[first : first + self.piece], taps)
            heard[margin + first + whole :][: len(piece)] += piece
        if len(self.carrier) < count:
            self.carrier = np.exp(2j * np.pi * self.turns * np.arange(count)).astype(np.complex64)
        phase = np.complex64(np.exp(2j * np.pi * (self.turns * start % 1)))
        return heard[margin : margin + count] * self.carrier[:count] * phase

    def filter_at(self, first: int) -> tuple[int, Any]:
        """The whole samples of delay at this place in a burst, and a filter for the rest."""
        if first not in self.taps:
            whole, fraction = divmod(self.delay + self.drift * first, 1)
            lag = np.arange(DELAY_TAPS) - (DELAY_TAPS // 2 - 1) - fraction
            taps = np.sinc(lag) * np.cos(np.pi * lag / (DELAY_TAPS + 1)) ** 2
            self.taps[first] = int(whole), (self.gain * taps / taps.sum()).astype(np.complex64)
        return self.taps[first]


class Port:
    """What one station has asked to send. Positions count samples from the air's start."""

    def __init__(self, endpoint: str, path: Path) -> None:
        self.endpoint = endpoint
        self.path = path
        self.bursts: deque[tuple[int, Any]] = deque(maxlen=MAX_WAITING_BURSTS)
        self.quiet_until: int | None = None
        self.late = 0

    def play(self, output: Any, position: int) -> None:
        end = position + len(output)
        for start, samples in self.bursts:
            first, last = max(start, position), min(start + len(samples), end)
            if first < last:
                output[first - position : last - position] += samples[first - start : last - start]
        while self.bursts and self.bursts[0][0] + len(self.bursts[0][1]) <= end:
            self.bursts.popleft()


class Transmitters(gr.sync_block):  # type: ignore[misc]
    """The sample clock. Its output is noise, plus each of the stations' bursts at its time.

    One block does it all, because in real time waking a block costs more than its arithmetic.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__("transmitters", None, [np.complex64])
        self.draw = np.random.default_rng(options.seed)
        levels = options.snr_db * (len(options.tx) // len(options.snr_db))
        paths = [Path(snr_db, options, self.draw) for snr_db in levels]
        self.ports = list(map(Port, options.tx, paths))
        noise = self.draw.normal(0, NOISE_AMPLITUDE / math.sqrt(2), 2 * NOISE_POOL)
        self.noise = noise.astype(np.float32).view(np.complex64)
        self.faults: list[tuple[str, Any]] = []  # tags for the next sample
        self.latency = round(options.latency_ms * options.sample_rate / 1000)
        self.changed = threading.Condition()
        self.position = 0
        self.rate = options.sample_rate
        self.lockstep = not options.real_time
        self.timeout_s = options.timeout
        # The clock starts at the time of day and never outruns it. So it only ever jumps forward
        # over a restart, and a burst from before then counts as late.
        self.origin_s = int(time.time())
        self.started_at = time.monotonic()
        self.next_stamp = 0

    def position_of(self, time_tag: Any) -> int:
        seconds, fraction = pmt.tuple_ref(time_tag, 0), pmt.tuple_ref(time_tag, 1)
        elapsed = pmt.to_uint64(seconds) - self.origin_s + pmt.to_double(fraction)
        return int(round(elapsed * self.rate))  # noqa: RUF046

    def time_at(self, position: int) -> tuple[Any, Any]:
        seconds, fraction = divmod(position / self.rate, 1.0)
        return pmt.from_uint64(self.origin_s + int(seconds)), pmt.from_double(fraction)

    def promised(self) -> float:
        """How far every live station lets the clock run."""
        promises = [port.quiet_until for port in self.ports if port.quiet_until is not None]
        return min(promises, default=math.inf) if self.lockstep else math.inf

    def work(self, _: Any, outputs: Any) -> int:
        with self.changed:
            self.wait_for_stations()
            count = int(min(len(outputs[0]), self.promised() - self.position))
        if not self.lockstep:
            count = min(count, max(SMALLEST_CHUNK, round(REAL_TIME_CHUNK_S * self.rate)))
        self.keep_pace(count)
        with self.changed:
            output = outputs[0][:count]
            output[:] = self.noise[self.draw.integers(NOISE_POOL - count) :][:count]
            for port in self.ports:
                port.play(output, self.position)
            for key, value in self.faults:
                self.add_item_tag(0, self.position, pmt.intern(key), value)
            self.faults.clear()
            if self.position >= self.next_stamp:
                self.stamp()
            self.position += count
        return count

    def keep_pace(self, count: int) -> None:
        early_s = self.started_at + (self.position + count) / self.rate - time.monotonic()
        if early_s > 0:
            time.sleep(early_s)
        elif early_s < -CATCH_UP_S:
            self.started_at -= early_s + CATCH_UP_S

    def wait_for_stations(self) -> None:
        # Counted in steps, so that time in which this process stood still is not held against them.
        for _ in range(math.ceil(self.timeout_s / WAIT_STEP_S)):
            if self.changed.wait_for(lambda: self.promised() > self.position, WAIT_STEP_S):
                return
        for port in self.ports:
            if port.quiet_until is not None and port.quiet_until <= self.position:
                port.quiet_until = None
                say(f"waited {self.timeout_s:g} s for {port.endpoint}; going on without it")

    def stamp(self) -> None:
        self.next_stamp = self.position + STAMP_EVERY
        for key, value in (
            ("rx_time", pmt.make_tuple(*self.time_at(self.position))),
            ("rx_rate", pmt.from_double(self.rate)),
            ("lockstep", pmt.from_bool(self.lockstep)),
        ):
            self.add_item_tag(0, self.position, pmt.intern(key), value)


class BurstReader(gr.sync_block):  # type: ignore[misc]
    """Cuts one station's tagged stream into bursts, and drops the late ones as a USRP does."""

    def __init__(self, clock: Transmitters, port: Port) -> None:
        super().__init__("burst reader", [np.complex64], None)
        self.clock = clock
        self.port = port
        self.start_at: int | None = None
        self.began_at = 0  # the radio's clock, when the burst's first sample reached it
        self.pieces: list[Any] | None = None
        self.station: list[Any] = []

    def work(self, inputs: Any, _: Any) -> int:
        samples, base, taken = inputs[0], self.nitems_read(0), 0
        with self.clock.changed:
            for tag in self.get_tags_in_window(0, 0, len(samples)):
                key, at = pmt.symbol_to_string(tag.key), tag.offset - base
                if key == "tx_sob":
                    self.pieces, taken, self.began_at = [], at, self.radio_clock()
                elif key == "tx_time":
                    self.start_at = self.clock.position_of(tag.value)
                elif key == "station":
                    self.station = [tag.value]
                elif key == "tx_eob" and self.pieces is not None:
                    self.queue(np.concatenate([*self.pieces, samples[taken : at + 1]]))
                    self.pieces = self.start_at = None
                elif key == "quiet_until":
                    self.port.quiet_until = self.clock.position_of(tag.value)
            if self.pieces is not None:
                self.pieces.append(samples[taken:].copy())
            if self.clock.lockstep and self.clock.promised() > self.clock.position:
                self.clock.changed.notify()
        return len(samples)

    def radio_clock(self) -> int:
        """When a sample that comes now could be sent. A radio takes its bursts in order."""
        start, samples = self.port.bursts[-1] if self.port.bursts else (0, ())
        return max(self.clock.position + self.clock.latency, start + len(samples))

    def queue(self, burst: Any) -> None:
        now = self.radio_clock()
        start = now if self.start_at is None else self.start_at
        if start >= now:
            self.port.bursts.append((start, self.port.path.carry(burst, start)))
            return
        # A real radio would still send a burst whose end came in time to follow its start.
        fault = "tx_late" if start < self.began_at else "tx_underflow"
        self.clock.faults.append((fault, pmt.make_tuple(*self.clock.time_at(now), *self.station)))
        self.port.late += 1
        if self.port.late.bit_count() == 1:
            say(f"dropped a late burst from {self.port.endpoint} ({self.port.late} so far)")


def build(options: argparse.Namespace) -> Any:
    graph = gr.top_block("simulated air")
    item = gr.sizeof_gr_complex
    clock = Transmitters(options)
    # The flowgraph does not keep a block written in Python alive.
    graph.python_blocks = [clock]
    for port in clock.ports:
        reader = BurstReader(clock, port)
        graph.python_blocks.append(reader)
        graph.connect(zeromq.pull_source(item, 1, port.endpoint, WAIT_FOR_EVER, True), reader)
    graph.connect(clock, zeromq.pub_sink(item, 1, options.rx, 100, True))
    return graph


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rx", default="tcp://127.0.0.1:5600", help="where to publish what is on the air")
    add("--tx", nargs="+", required=True, help="the --tx of each bridge and of the access point")
    add("--snr-db", nargs="+", type=float, default=[20.0], help="one for all, or one for each --tx")
    add("--carrier-offset-hz", type=float, default=2000.0, help="the most that a station is off")
    add("--clock-offset-ppm", type=float, default=0.0, help="by which each burst is fast or slow")
    add("--lost-tail", type=int, default=0, help="samples cut from each burst; a B200 cuts 18")
    add("--latency-ms", type=float, default=0.0, help="added between a bridge and its antenna")
    add("--sample-rate", type=float, default=1e6, help="samples a second")
    add("--real-time", action="store_true", help="wait for nobody, as hardware does")
    add(
        "--timeout", type=float, default=15.0, help="seconds that lockstep waits for a dead station"
    )
    add("--seed", type=int, default=0, help="of the noise and of each station's impairments")
    add("--parent", type=int, help="stop once this process is no longer the parent")
    options = parser.parse_args()
    if len(options.snr_db) not in (1, len(options.tx)):
        parser.error("give one --snr-db, or one for each --tx")
    if len(set(options.tx)) < len(options.tx):
        parser.error("each station needs a --tx of its own")
    if not all(-100 <= snr_db <= 100 for snr_db in options.snr_db):
        parser.error("--snr-db must be from -100 to 100")
    if not 1e3 <= options.sample_rate <= 1e9:
        parser.error("--sample-rate must be from 1e3 to 1e9")
    if not 0 <= options.carrier_offset_hz < options.sample_rate / 2:
        parser.error("--carrier-offset-hz must be from 0 to half of --sample-rate")
    if not (0 <= options.clock_offset_ppm <= 1000 and 0 <= options.lost_tail <= 1000):
        parser.error("--clock-offset-ppm and --lost-tail must be from 0 to 1000")
    if not 0 <= options.latency_ms <= 10_000 or (options.latency_ms and not options.real_time):
        parser.error("--latency-ms must be from 0 to 10000, and needs --real-time")
    if not 1 <= options.timeout <= 1e6 or options.seed < 0:
        parser.error("--timeout must be from 1 to 1e6, and --seed at least 0")
    return options


def main() -> None:
    options = read_options()
    # Waiting sources cannot be joined and there is nothing to save, so it always ends abruptly.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        graph = build(options)
    except RuntimeError as error:
        say(f"cannot open --rx {options.rx} or a --tx: {error}")
        sys.exit(2)
    graph.start()
    say(f"running, with {len(options.tx)} stations")
    while options.parent in (None, os.getppid()):
        time.sleep(0.5)
    os._exit(0)


if __name__ == "__main__":
    main()
