"""Frames of format 3: segments that are encrypted and authenticated with the link key.

The cipher is libsodium's XChaCha20-Poly1305. Its nonce is the frame's header, so it would repeat
only if two senders drew the same run, and reached the same number in the same millisecond.
"""

import hashlib
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from nacl.exceptions import CryptoError
from nacl.secret import Aead

from kiss_base.logs import DropCounter
from node_agent.application.header import RUN_BYTES
from node_agent.application.segment import FORMAT as SEGMENT_FORMAT

MAX_RUNS = 4096
_FORMAT = 0xB3
_STAMP_BYTES = 6
_NUMBERED = struct.Struct(f">B{RUN_BYTES}sI")  # how both a segment and a sealed frame begin
_HEADER_BYTES = _NUMBERED.size + _STAMP_BYTES


class Seal:
    """Opens each frame at most once, even across restarts, and needs no storage for that.

    A frame is stamped with its sender's clock, and is refused if that is more than `skew_s` ahead.
    So no frame that an earlier process opened has a stamp past this one's start plus `skew_s`.
    That is the first `floor`. Above the floor, each run's highest number says what is old.

    The start is remembered by `steady`, a clock that nobody sets, and is dated anew by `clock` at
    each use. So the floor follows a correction of the clock, in either direction.
    """

    overhead = _STAMP_BYTES + Aead.MACBYTES

    def __init__(
        self,
        secret: bytes,
        skew_s: float,
        drops: DropCounter,
        clock: Callable[[], float] = time.time,
        steady: Callable[[], float] | None = None,
    ) -> None:
        # A key of its own, in case the secret also serves as a CURVE key.
        key = hashlib.blake2b(secret, digest_size=Aead.KEY_SIZE, person=b"kiss link key").digest()
        self._aead = Aead(key)
        self._drops = drops
        self._clock = clock
        self._skew_ms = round(1000 * skew_s)
        self._steady = steady or (time.monotonic if clock is time.time else _never_back(clock))
        self._ready_at = self._steady() + skew_s
        self._forgotten = 0  # the latest stamp of the runs that are no longer in `_latest`
        self._latest: dict[bytes, tuple[int, int]] = {}  # number and stamp, the stalest run first

    def is_ready(self) -> bool:
        """Until then, fresh frames cannot be told from replayed ones."""
        return self._steady() > self._ready_at + 0.002  # the stamp and the floor are rounded

    def close(self, segment: bytes) -> bytes:
        _, run, number = _NUMBERED.unpack_from(segment)
        stamp = self._now_ms()
        self._note(run, number, stamp)  # a node's own frames can be played back to it
        header = _NUMBERED.pack(_FORMAT, run, number) + stamp.to_bytes(_STAMP_BYTES)
        sealed = self._aead.encrypt(segment[_NUMBERED.size :], header, _nonce(header))
        return header + sealed.ciphertext

    def open(self, frame: bytes) -> bytes | None:
        """The segment inside, if the frame is authentic and new. No other changes any state."""
        header, rest = frame[:_HEADER_BYTES], self._decrypt(frame)
        if rest is None:
            self._drops.add("forged")
            return None
        _, run, number = _NUMBERED.unpack_from(header)
        stamp = int.from_bytes(header[_NUMBERED.size :])
        if (ahead_ms := stamp - self._now_ms()) > self._skew_ms:
            advice = "synchronise the hosts' clocks, or raise application.clock_skew_s"
            self._drops.add("clock_ahead", seconds=ahead_ms / 1000, advice=advice)
            return None
        if number <= self._latest.get(run, (-1, 0))[0]:
            self._drops.add("replayed", age_s=-ahead_ms / 1000)
            return None
        if stamp <= self._floor():
            advice = "if this goes on, the sender's clock is behind this host's; synchronise them"
            self._drops.add("replayed", age_s=-ahead_ms / 1000, advice=advice)
            return None
        self._note(run, number, stamp)
        return _NUMBERED.pack(SEGMENT_FORMAT, run, number) + rest

    def peek(self, frame: bytes) -> bytes | None:
        """The segment inside an authentic frame, new or not. For a capture: it changes nothing."""
        rest = self._decrypt(frame)
        return None if rest is None else bytes([SEGMENT_FORMAT]) + frame[1 : _NUMBERED.size] + rest

    def _decrypt(self, frame: bytes) -> bytes | None:
        header, sealed = frame[:_HEADER_BYTES], frame[_HEADER_BYTES:]
        if len(sealed) >= Aead.MACBYTES:
            with suppress(CryptoError):
                return self._aead.decrypt(sealed, header, _nonce(header))
        return None

    def _note(self, run: bytes, number: int, stamp: int) -> None:
        _, before = self._latest.pop(run, (0, 0))
        self._latest[run] = number, max(before, stamp)
        if len(self._latest) > MAX_RUNS:  # the floor rises over a run that is forgotten
            _, forgotten = self._latest.pop(next(iter(self._latest)))
            self._forgotten = max(self._forgotten, forgotten)

    def _floor(self) -> int:
        ready_for = self._steady() - self._ready_at  # read first, so a pause errs on the safe side
        return max(round(1000 * (self._clock() - ready_for)), self._forgotten)

    def _now_ms(self) -> int:
        return int(1000 * self._clock())


def _never_back(clock: Callable[[], float]) -> Callable[[], float]:
    """The nearest to a steady clock that `clock` alone can give."""
    last, passed = clock(), 0.0

    def steady() -> float:
        nonlocal last, passed
        before, last = last, clock()
        passed += max(0.0, last - before)
        return passed

    return steady


def _nonce(header: bytes) -> bytes:
    return header.ljust(Aead.NONCE_SIZE, b"\0")
