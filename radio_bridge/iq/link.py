"""The two ZeroMQ sockets between this process and a flowgraph."""

import secrets
from contextlib import ExitStack, suppress

import zmq

from kiss_base.logs import DropCounter, log
from kiss_base.sockets import Socket, bound, connect, has_message, unconnected
from radio_bridge.iq.timeline import Emission, Timeline
from radio_bridge.iq.wire import Tag, WireError, unpack

STALL_S = 3.0
_REPEAT_S = 0.5
_MAX_MESSAGE_BYTES = 16 * 2**20
# Bounds the time and the memory of one `receive`, however fast samples come.
_MAX_SAMPLES_AT_ONCE = 2**20
_MAX_MESSAGES_AT_ONCE = 1024
_FOR_EVER = 2**50
# What the radio may say of a burst, by the key of its tag.
_FAULTS = {
    "tx_late": (
        "late_burst",
        "the radio got a burst after its time; raise bridge.turnaround_ms at the access point",
    ),
    "tx_underflow": (
        "underflow",
        "the radio ran out of samples within a burst; raise bridge.turnaround_ms at the access "
        "point, or lower the sample rate",
    ),
}


class Link:
    """Subscribes to the flowgraph's PUB sink at `rx`, and binds `tx` for its PULL source."""

    def __init__(
        self, rx: str, tx: str, *, insecure: bool = False, expects_late: bool = False
    ) -> None:
        self.timeline = Timeline()
        self._rx_endpoint = rx
        self._expects_late = expects_late  # as a probe is, which is then no cause for a warning
        self.drops = DropCounter()
        # Where the radio's clock stood as it dropped each late burst, as of the last `receive`.
        self.late_at: list[int] = []
        self.in_time_at: list[int] = []  # likewise, the starts of the bursts that were confirmed
        # Stations on simulated air share one stream, and know their own faults in it by this.
        self._station = secrets.randbits(63)
        self._heard_at: float | None = None
        self._clock_seen_at: float | None = None
        self._stalled = False
        self._repeat_at = 0.0
        self._promise: int | None = None
        with ExitStack() as stack:
            self._tx = stack.enter_context(bound(tx, zmq.PUSH, insecure=insecure))
            self.rx: Socket = stack.enter_context(unconnected(rx, zmq.SUB, None))
            # A flowgraph's message may be far longer than any of the slot protocol.
            self.rx.setsockopt(zmq.MAXMSGSIZE, _MAX_MESSAGE_BYTES)
            self.rx.setsockopt(zmq.LINGER, 0)
            self.rx.subscribe(b"")
            connect(self.rx, rx)
            self._sockets = stack.pop_all()

    def receive(self, now: float) -> None:
        """Move waiting samples to the timeline."""
        samples, self.late_at, self.in_time_at = 0, [], []
        for _ in range(_MAX_MESSAGES_AT_ONCE):
            if samples > _MAX_SAMPLES_AT_ONCE or not has_message(self.rx):
                break
            try:
                chunk = unpack(self.rx.recv())
            except WireError as error:
                self.drops.add("bad_samples", now, detail=str(error))
                continue
            samples += len(chunk.samples)
            self.timeline.feed(chunk)
            for tag in chunk.tags:
                if isinstance(tag.key, str) and tag.key in _FAULTS:
                    self._note_fault(tag, now)
                elif tag.key == "tx_in_time" and (start := self.timeline.position_of(tag.value)):
                    self.in_time_at.append(start)
        self._watch(now, heard=samples > 0)

    def send(self, outbox: list[Emission], now: float) -> None:
        """Empty `outbox`. The latest promise is repeated now and then, in case it was lost."""
        if self._promise is not None and not self.timeline.has_clock:
            self._withdraw()
        elif self._promise is not None and not outbox and now >= self._repeat_at:
            outbox.append(Emission(self._promise))
        for emission in outbox:
            self._promise = emission.quiet_until
            self._repeat_at = now + _REPEAT_S
            try:
                self._emit(emission)
            except zmq.Again:
                if emission.samples is not None and not self._expects_late:
                    self.drops.add("burst_unsent", now, detail="no flowgraph is reading from tx")
        outbox.clear()

    def close(self) -> None:
        if self._promise is not None:
            self._withdraw()
        self._sockets.close()

    def _note_fault(self, tag: Tag, now: float) -> None:
        match tag.value:
            case seconds, fraction, *whose if whose in ([], [self._station]):
                if not self._expects_late:
                    kind, detail = _FAULTS[str(tag.key)]
                    self.drops.add(kind, now, detail=detail)
                position = self.timeline.position_of((seconds, fraction))
                if tag.key == "tx_late" and position is not None:
                    self.late_at.append(position)

    def _withdraw(self) -> None:
        """Let a lockstep air go on without this station."""
        self._promise = None
        with suppress(zmq.Again):
            self._emit(Emission(self.timeline.end + _FOR_EVER))

    def _emit(self, emission: Emission) -> None:
        for message in self.timeline.messages_for(emission, self._station):
            self._tx.send(message, zmq.NOBLOCK)

    def _watch(self, now: float, heard: bool) -> None:
        if heard and self._stalled:
            self._stalled = False
            log.info("samples are flowing", rx=self._rx_endpoint)
        if heard or self._heard_at is None:
            self._heard_at = now
        elif not self._stalled and now - self._heard_at > STALL_S:
            self._stalled = True
            log.warning("no samples; the flowgraph is stalled or down", rx=self._rx_endpoint)
        if self.timeline.has_clock or self._stalled or self._clock_seen_at is None:
            self._clock_seen_at = now
        elif heard and now - self._clock_seen_at > 2 * STALL_S:
            self._clock_seen_at = now
            log.warning("samples have no time; the flowgraph must repeat rx_time and rx_rate tags")
