"""The frames of one link layer, shared by all of a node's lanes."""

import secrets
from collections import deque
from dataclasses import dataclass

from node_agent.application.link import Link
from node_agent.lanes.ordering import STREAM_BYTES, WINDOW, Numbered, Resequencer
from node_agent.mac.settings import MacSettings
from node_agent.mac.signature import is_signature


@dataclass(slots=True)
class Pending:
    number: int
    payload: bytes
    failures: int = 0
    in_flight: bool = False
    acknowledged: bool | None = None  # False once it has been given up


class Window:
    """A frame belongs to no lane: whichever transmits next takes the oldest that is waiting.

    The link layer still sees frames finish, and hears them, in the order in which they were made.
    """

    def __init__(self, link: Link, settings: MacSettings) -> None:
        self.link = link
        self.frames: deque[Pending] = deque()
        self.interleaved = True  # if not, a slot has no room for the header, and no need of it
        self._settings = settings
        self._stream = secrets.token_bytes(STREAM_BYTES)
        self._added = 0
        self._slot = 0
        self._resequencer = Resequencer()
        link.most_in_mac = WINDOW

    def add(self, payload: bytes) -> None:
        self.frames.append(Pending(self._added, payload))
        self._added += 1

    def waiting(self) -> Pending | None:
        unsent = (each for each in self.frames if not each.in_flight and each.acknowledged is None)
        return next(unsent, None)

    def on_the_air(self, frame: Pending) -> bytes:
        if not self.interleaved:
            return frame.payload
        behind = frame.number - self.frames[0].number
        return Numbered(self._stream, frame.number, behind, frame.payload).pack()

    def settle(self, frame: Pending, acknowledged: bool) -> bool:
        """Take the outcome of an attempt. Returns whether it cost the frame its last retry."""
        at_limit = not acknowledged and frame.failures >= self._settings.max_retries
        frame.failures = 0 if at_limit else frame.failures + 1
        if acknowledged or (at_limit and self._settings.drop_at_retry_limit):
            frame.acknowledged = acknowledged
        while self.frames and (fate := self.frames[0].acknowledged) is not None:
            self.link.finished(self.frames.popleft().payload, fate)
        return at_limit

    def end_slot(self, heard: bytes | None) -> None:
        self._slot += 1
        is_real = heard and not is_signature(heard)
        for payload in self._resequencer.feed(heard if is_real else None, self._slot):
            self.link.heard(payload)
        # Only one frame waits here, so that packets wait where their port can manage them.
        if self.link.arrivals(int(self.waiting() is None and len(self.frames) < WINDOW)):
            self.add(self.link.next_payload())
