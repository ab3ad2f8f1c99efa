"""The emulator's `--pcap`: each delivered frame, with its sender as the channel knows it."""

import time
from typing import TYPE_CHECKING

from channel_emulator.channel import Channel
from kiss_base.capture.records import Direction

if TYPE_CHECKING:  # dpkt is loaded only for a capture
    from kiss_base.capture.writer import Capture


def tap(channel: Channel, capture: "Capture") -> None:
    epoch_ns = time.time_ns() - time.monotonic_ns()
    first_end_ns: int | None = None  # of slot 0

    def on_frame(sender: str, frame: bytes) -> None:
        nonlocal first_end_ns
        time_ns = None
        # A real-time frame gets its slot's exact end, so that a replay finds the same slots.
        if (deadline := channel.deadline) is not None:
            elapsed_ns = channel.slot * channel.slot_us * 1000
            if first_end_ns is None:
                first_end_ns = epoch_ns + round(deadline * 1e9) - elapsed_ns
            time_ns = first_end_ns + elapsed_ns
        capture.add(frame, Direction.DELIVERED, channel.slot, sender=sender, time_ns=time_ns)

    channel.on_frame = on_frame
