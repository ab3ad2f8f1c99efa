"""What a listening station reports, against SNR, through GNU Radio. See docs/radio.md.

Two stations take turns: neither sends, one sends, both send. The access point stays at 30 dB, so
that the slot clock holds at any SNR of theirs. Each seed has other phases, delays and offsets.
"""

import argparse
import os
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing

from kiss_base.logs import configure_logs
from radio_bridge.driver import Waiter
from radio_bridge.flowgraphs import SIMULATED_AIR, gnuradio_python
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.link import Link
from radio_bridge.iq.modem import FORMATS
from radio_bridge.iq.radio import IqRadio
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result

TRUTHS = ("nobody", "one", "two")
HEARD = (Result.IDLE, Result.SUCCESS, Result.COLLISION)
ACCESS_POINT_DB = 30
SETTLING_SLOTS = 30

Counts = Counter[tuple[int, Result]]


def measure(snr_db: float, seed: int, slots_each: int, settings: BridgeSettings) -> Counts:
    """How often the listener reported each result, by how many stations sent."""
    counts: Counts = Counter()
    frames = random.Random(seed)
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="kiss-"))
        rx, ports = f"ipc://{scratch}/rx", [f"ipc://{scratch}/tx{i}" for i in range(4)]
        levels = map(str, (ACCESS_POINT_DB, snr_db, snr_db, snr_db))
        command = [str(gnuradio_python()), str(SIMULATED_AIR), f"--rx={rx}", f"--seed={seed}"]
        command += ["--tx", *ports, f"--parent={os.getpid()}", "--snr-db", *levels]
        air = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(air.terminate)
        link = stack.enter_context(closing(Link(rx, ports[0])))
        access_point = AccessPoint(link.timeline, settings)
        radios = [stack.enter_context(closing(IqRadio(rx, port))) for port in ports[1:]]
        waiter = Waiter(radios, link.rx)
        slots_seen = [0] * len(radios)
        while counts.total() < len(TRUTHS) * slots_each and air.poll() is None:
            waiter.wait()
            now = time.monotonic()
            link.receive(now)
            access_point.advance()
            link.send(access_point.outbox, now)
            for index, radio in enumerate(radios):
                reports = radio.poll(now)
                if not reports or (ended := reports[-1].slot) is None:
                    continue
                slots_seen[index] += 1
                # All share the air's clock, so its reading tells each whose turn it is.
                sends = index < (ended + 1) % len(TRUTHS)
                radio.act(sends, frames.randbytes(settings.frame_bytes) if sends else None)
                if radio is radios[-1] and min(slots_seen) > SETTLING_SLOTS:
                    counts[ended % len(TRUTHS), reports[-1].result] += 1
        if air.poll() is not None:
            raise SystemExit("the flowgraph ended early")
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    levels = [-6, -3, 0, 2, 3, 4, 6, 20]
    parser.add_argument("--snr-db", type=float, nargs="+", default=levels)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--slots", type=int, default=100, help="of each kind, for each seed")
    parser.add_argument("--frame-bytes", type=int, default=256)
    parser.add_argument("--format", choices=FORMATS, default="coded")
    options = parser.parse_args()
    settings = BridgeSettings(frame_bytes=options.frame_bytes, format=options.format)
    configure_logs("error")
    print("Slots reported as idle / success / collision")
    print("| SNR, dB | " + " | ".join(f"{truth.capitalize()} sent" for truth in TRUTHS) + " |")
    print("|---:" * (1 + len(TRUTHS)) + "|")
    for snr_db in options.snr_db:
        counts: Counts = Counter()
        for seed in range(options.seeds):
            counts += measure(snr_db, seed, options.slots, settings)
        cells = (
            " / ".join(str(counts[senders, heard]) for heard in HEARD)
            for senders in range(len(TRUTHS))
        )
        print(f"| {snr_db:g} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
