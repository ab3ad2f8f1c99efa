"""The modem on arrays: what it decodes, how well it measures, and its CPU time.

docs/radio.md has the main results. Every burst has its own payload, phase, fractional delay and
noise. Unless a row says otherwise, it holds 256 bytes and its carrier is off by up to 2%.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from radio_bridge.iq.modem import FORMATS, NATIVE, BurstFormat, Reception
from radio_bridge.iq.modem.coded import NUMPY_RECEIVER, Coded
from testbed.air import LEAD, add_noise, propagate, random_frame

ECHO = {"echo_db": -6}
CHANNELS: dict[str, dict[str, Any]] = {
    "Noise only": {},
    "An 8-byte frame": {"size": 8},
    "A 2,048-byte frame": {"size": 2048},
    "A 2,048-byte frame, clock off by 40 ppm": {"size": 2048, "clock_ppm": 40},
    "A 2,048-byte frame, clock off by 200 ppm": {"size": 2048, "clock_ppm": -200},
    "Carrier off by 5%": {"carrier_offset": 0.05},
    "Phase noise, a random walk of 1° a sample": {"phase_noise": np.radians(1)},
    "Echo of -6 dB, 1 sample late": ECHO | {"echo_delay": 1},
    "Echo of -6 dB, 2 samples late": ECHO,
    "Echo of -6 dB, 6 samples late": ECHO | {"echo_delay": 6},
    "Echo of -6 dB, 16 samples late": ECHO | {"echo_delay": 16},
    "Echo of -6 dB, 2 samples early": ECHO | {"echo_delay": -2},
    "Echo of -3 dB, 2 samples late": {"echo_db": -3},
    "Echo of 0 dB, 2 samples late": {"echo_db": 0},
}
HIGHEST_DB = 30

Rows = Iterator[Iterable[object]]


def receptions(
    burst_format: BurstFormat, snr_db: float, count: int, size: int = 256, **channel: Any
) -> Iterator[Reception | None]:
    rng = np.random.default_rng(0)
    for _ in range(count):
        burst = random_frame(rng, size)
        impairments = {"carrier_offset": rng.uniform(-0.02, 0.02)} | channel
        signal = propagate(burst_format.modulate(burst), rng, **impairments)
        heard = burst_format.demodulate(add_noise(signal, rng, snr_db), 2 * LEAD)
        if heard and heard.burst != burst:
            raise SystemExit("a wrong burst passed the CRC")
        yield heard


def rates(count: int) -> Rows:
    yield "SNR, dB", *FORMATS, *(f"{name}, echo" for name in FORMATS)
    for snr_db in (2, 3, 4, 5, 7, 9, 11, 13, 15):
        decoded = (
            sum(map(bool, receptions(burst_format, snr_db, count, **channel)))
            for channel in ({}, ECHO)
            for burst_format in FORMATS.values()
        )
        yield snr_db, *(f"{each / count:.1%}" for each in decoded)


def channels(count: int) -> Rows:
    def enough(burst_format: BurstFormat, snr_db: int, channel: dict[str, Any]) -> bool:
        lost = 0
        for heard in receptions(burst_format, snr_db, count, **channel):
            lost += heard is None
            if lost > count // 100:
                return False
        return True

    yield "Lowest SNR in dB to decode 99%", *FORMATS
    for name, channel in CHANNELS.items():
        lowest = (
            next((db for db in range(HIGHEST_DB + 1) if enough(each, db, channel)), "none")
            for each in FORMATS.values()
        )
        yield name, *lowest


def capture(count: int) -> Rows:
    def decoded(burst_format: BurstFormat, size: int, rival_db: float) -> int:
        rng, total = np.random.default_rng(0), 0
        for _ in range(count):
            first, second = (
                propagate(
                    burst_format.modulate(random_frame(rng, size)),
                    rng,
                    carrier_offset=rng.uniform(-0.002, 0.002),
                )
                for _ in range(2)
            )
            samples = add_noise(first + 10 ** (rival_db / 20) * second, rng, 20)
            total += burst_format.demodulate(samples, 2 * LEAD) is not None
        return total

    cases = [(each, size) for each in FORMATS.values() for size in (0, 256)]
    yield "Rival, dB", *(f"{each.name}, {size} bytes" for each, size in cases)
    for rival_db in (0, -3, -6, -9, -12):
        yield rival_db, *(f"{decoded(*case, rival_db) / count:.1%}" for case in cases)


def estimates(count: int) -> Rows:
    """The mean and standard deviation of each, for 10 kHz and 40 ppm at 1 MS/s."""
    yield "Format", "Bytes", "True SNR, dB", "SNR, dB", "Carrier, Hz", "Clock, ppm"
    for name, size, snr_db in (
        ("coded", 8, 15),
        ("coded", 256, 7),
        ("coded", 256, 15),
        ("coded", 256, 40),
        ("dqpsk", 8, 15),
        ("dqpsk", 256, 15),
    ):
        sent = receptions(FORMATS[name], snr_db, count, size, carrier_offset=0.01, clock_ppm=40)
        measured = [
            (heard.snr_db, 1e6 * heard.carrier_offset, heard.clock_offset_ppm)
            for heard in filter(None, sent)
        ]
        cells = (
            "none" if None in values else f"{np.mean(values):,.{at}f} ± {np.std(values):.{at}f}"
            for values, at in zip(zip(*measured, strict=True), (1, 0, 0), strict=True)
        )
        yield name, size, snr_db, *cells


def cpu(_: int) -> Rows:
    """Microseconds of CPU time, with a guard of 256 samples."""

    def microseconds(work: Callable[[], object]) -> str:
        began, calls = time.process_time(), 0
        while (spent := time.process_time() - began) < 0.2:
            for _ in range(10):
                work()
            calls += 10
        return f"{1e6 * spent / calls:,.0f}"

    guard, sizes, rng = 256, (8, 256, 2048), np.random.default_rng(0)
    formats = {"dqpsk": FORMATS["dqpsk"], "coded, in numpy": Coded(NUMPY_RECEIVER)}
    if NATIVE:
        formats["coded"] = FORMATS["coded"]
    yield "Format", *(f"Receive {size:,} bytes" for size in sizes), "Send 256 bytes"
    for name, each in formats.items():
        works: list[Callable[[], object]] = []
        for size in sizes:
            signal = np.pad(propagate(each.modulate(random_frame(rng, size)), rng), guard - LEAD)
            works.append(partial(each.demodulate, add_noise(signal, rng, 20), 2 * guard))
            if works[-1]() is None:
                raise SystemExit(f"{name} did not decode the burst to be timed")
        works.append(partial(each.modulate, random_frame(rng, 256)))
        yield name, *map(microseconds, works)


TABLES = {table.__name__: table for table in (rates, channels, capture, estimates, cpu)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.modem", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; default: all")
    parser.add_argument("--bursts", type=int, default=1000, help="for each figure")
    options = parser.parse_args()
    for name in set(options.tables).difference(TABLES):
        parser.error(f"no table is called {name!r}")
    if options.bursts < 100:
        parser.error("--bursts must be at least 100")
    for name in options.tables or TABLES:
        for index, row in enumerate(TABLES[name](options.bursts)):
            cells = list(map(str, row))
            print("| " + " | ".join(cells) + " |", flush=True)
            if index == 0:
                print("|---:" * len(cells) + "|")
        print()


if __name__ == "__main__":
    main()
