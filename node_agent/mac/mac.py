"""A node's queue, its retries, and the rules on when it may transmit."""

import base64
from bisect import insort
from collections import deque
from dataclasses import asdict, dataclass
from operator import attrgetter

from node_agent.mac.ordering import Numbered, Resequencer, new_stream, parse_numbered
from node_agent.mac.sensing import sensed
from node_agent.mac.settings import MacSettings
from node_agent.mac.signature import is_signature, signer
from node_agent.traffic.sources import Saturated, Traffic
from node_agent.types import ACK, IDLE, MISSED, SlotReport, State
from slot_protocol import MAX_COUNT, Act, Result


@dataclass(slots=True)
class _Frame:
    payload: bytes
    arrived: int  # the MAC's clock at that time
    number: int
    failures: int = 0
    was_sent: bool = False
    acknowledged: bool | None = None  # False once it has been given up


@dataclass(slots=True)
class _Lane:
    last_slot: SlotReport
    is_sending: bool = False  # in the slot that is open
    frame: _Frame | None = None  # what it sends there
    waited: int = 0  # as of when it took that frame
    offered: int = 0  # these two are yet to be reported
    dropped: int = 0


_ORDER = attrgetter("arrived", "number")


class Mac:
    """In each slot of a lane: `may_transmit`, then `act`, then `apply_feedback`.

    Each lane has one slot open at a time. A frame belongs to no lane: whichever transmits next
    takes the oldest that is waiting. Frames still finish, and are heard, in their order.
    """

    signature = b""
    """What goes on the air for a synthetic frame, which has no payload of its own."""

    def __init__(self, settings: MacSettings, traffic: Traffic) -> None:
        self._settings = settings
        self._hears_all = settings.sensing == "full"
        self._capacity = traffic.most_waiting or settings.queue
        # A layer that sizes the queue has real frames, which do their waiting in that layer.
        self._deadline = None if traffic.most_waiting else settings.deadline
        self._keeps_newest = not traffic.most_waiting and settings.keep == "newest"
        self._traffic = traffic
        self._saturated = type(traffic) is Saturated  # then nothing arrives at a full queue
        self._unfinished: deque[_Frame] = deque()
        self._waiting: deque[_Frame] = deque()  # those of them that are in no open slot
        self._lanes: list[_Lane] = []
        self._lanes_in_use = 1
        self._clock = self._numbered = 0
        self._stream = b""
        self._resequencer: Resequencer | None = None
        offered = self._take_arrivals()
        self._lanes[self.add_lane()].offered = offered

    def add_lane(self) -> int:
        # Before its first slot, a lane knows as little as if it had missed one.
        queued = len(self._waiting)
        age = self._clock - self._waiting[0].arrived if queued else 0
        self._lanes.append(
            _Lane(SlotReport(MISSED, False, False, queued > 0, False, 0, 0, queued, age))
        )
        return len(self._lanes) - 1

    def use_lanes(self, count: int) -> None:
        """With more than one, frames can overtake one another, and so are numbered."""
        self._lanes_in_use = count
        for unused in self._lanes[count:]:
            self._close(unused, None)
        if count > 1 and self._resequencer is None:
            self._stream, self._resequencer = new_stream(), Resequencer()

    def report(self, lane: int = 0) -> SlotReport:
        return self._lanes[lane].last_slot

    @property
    def last_slot(self) -> SlotReport:
        return self.report()

    def may_transmit(self, lane: int = 0) -> bool:
        own = self._lanes[lane]
        if self._settings.listen_before_talk and own.last_slot.result is not IDLE:
            return False
        return bool(self._waiting or own.frame) or self._settings.empty_transmissions

    def act(self, transmit: bool, slot: int, lane: int = 0, lanes: int = 1) -> Act:
        """Asking again before the feedback gives the same frame. The channel has `lanes`."""
        own = self._lanes[lane]
        if not transmit or (frame := self._open(own)) is None:
            return Act(slot, transmit, None, 0, own.offered, own.dropped)
        payload, waited = frame.payload, own.waited
        if self._lanes_in_use > 1 and payload:
            behind = frame.number - self._unfinished[0].number
            payload = Numbered(self._stream, frame.number, behind, payload).pack()
        if lanes > self._lanes_in_use:  # it has one of them to itself, and its clock counts that
            waited *= lanes
        waited = waited if waited < MAX_COUNT else MAX_COUNT
        return Act(slot, True, payload or self.signature, waited, own.offered, own.dropped)

    def apply_feedback(
        self, sent: bool, result: Result, frame: bytes | None = None, lane: int = 0
    ) -> SlotReport:
        """End one slot, and take the next slot's arrivals."""
        own, waiting = self._lanes[lane], self._waiting
        if not self._hears_all:
            result, frame = sensed(self._settings.sensing, result, frame)
        if result is MISSED:
            sent = False
        else:
            own.offered = own.dropped = 0

        if sent:
            had_frame, idle = self._open(own) is not None, 0
            dropped = self._close(own, result is ACK)
        else:
            last = own.last_slot
            had_frame, dropped = last.has_frame, False
            idle = last.idle_count + 1 if had_frame else 0
            if own.is_sending:
                self._close(own, None)
        if frame or self._resequencer is not None:
            self._hear(frame if frame and not sent and not is_signature(frame) else None)

        self._clock += 1
        if self._deadline is not None:
            while waiting and self._clock - waiting[0].arrived >= self._deadline:
                self._finish(waiting.popleft(), False)
                own.dropped = min(own.dropped + 1, MAX_COUNT)
        if not self._saturated or len(waiting) < self._capacity:
            offered = own.offered + self._take_arrivals()
            own.offered = offered if offered < MAX_COUNT else MAX_COUNT
            while self._keeps_newest and len(waiting) > self._capacity:
                # The channel must hear of a frame that it may have had, or takes the next for it.
                own.dropped += waiting[0].was_sent
                self._finish(waiting.popleft(), False)
        if waiting:
            first, queued = waiting[0], len(waiting)
            age = self._clock - first.arrived
            last = SlotReport(
                result, sent, had_frame, True, dropped, first.failures, idle, queued, age
            )
        else:
            last = SlotReport(result, sent, had_frame, False, dropped, 0, idle)
        own.last_slot = last
        return last

    def _open(self, lane: _Lane) -> _Frame | None:
        if not lane.is_sending:
            lane.is_sending, lane.frame = True, self._waiting.popleft() if self._waiting else None
            lane.waited = self._clock - lane.frame.arrived if lane.frame else 0
        return lane.frame

    def _close(self, lane: _Lane, acknowledged: bool | None) -> bool:
        """None if nothing went on the air. Returns whether it cost the frame its last retry."""
        frame, lane.frame, lane.is_sending = lane.frame, None, False
        if frame is None:
            return False
        # A frame that is kept past the limit still counts as dropped for the reward.
        at_limit = acknowledged is False and frame.failures >= self._settings.max_retries
        if acknowledged or (at_limit and self._settings.drop_at_retry_limit):
            self._finish(frame, not at_limit)
            lane.dropped += at_limit
            return at_limit
        if acknowledged is False:
            frame.failures, frame.was_sent = 0 if at_limit else frame.failures + 1, True
        if self._waiting and _ORDER(self._waiting[0]) < _ORDER(frame):
            insort(self._waiting, frame, key=_ORDER)
        else:
            self._waiting.appendleft(frame)
        return at_limit

    def _finish(self, frame: _Frame, acknowledged: bool) -> None:
        frame.acknowledged, unfinished = acknowledged, self._unfinished
        while unfinished and (fate := unfinished[0].acknowledged) is not None:
            self._traffic.finished(unfinished.popleft().payload, fate)

    def _hear(self, frame: bytes | None) -> None:
        if self._resequencer is not None:
            for payload in self._resequencer.feed(frame, self._clock):
                self._traffic.heard(payload)
        elif frame:
            self._traffic.heard(frame)

    def sender_of(self, frame: bytes) -> str | None:
        if self._resequencer is not None and (numbered := parse_numbered(frame)):
            return numbered.stream.hex()
        return signer(frame) if is_signature(frame) else self._traffic.sender_of(frame)

    def _take_arrivals(self) -> int:
        room = self._capacity - len(self._waiting)
        arrived = self._traffic.arrivals(room if room > 0 else 0)
        if arrived:
            for _ in range(min(arrived, self._capacity if self._keeps_newest else room)):
                self._add(self._clock, self._traffic.next_payload())
        return arrived

    def _add(self, arrived: int, payload: bytes) -> None:
        frame = _Frame(payload, arrived, self._numbered)
        self._numbered += bool(payload)  # a synthetic frame has no header, so it leaves no gap
        self._unfinished.append(frame)
        self._waiting.append(frame)

    def save(self, lane: int = 0) -> State:
        """The first lane has the frames, all as waiting: the next channel may have no lanes."""
        own, frames = self._lanes[lane], self._frames_to_save()
        place = next((index for index, each in enumerate(frames) if each is own.frame), None)
        frames = [] if lane else frames
        return {
            "queue": [[each.arrived, base64.b64encode(each.payload).decode()] for each in frames],
            "failures": [each.failures if each.was_sent else None for each in frames],
            "sending": None if place is None else [place, own.waited],
            "clock": self._clock,
            "last_slot": asdict(own.last_slot),
            "offered": own.offered,
            "dropped": own.dropped,
            "traffic": {} if lane else self._traffic.save(),
        }

    def _frames_to_save(self) -> list[_Frame]:
        """A real frame counts until the layer above has been told its fate."""
        sending = [lane.frame for lane in self._lanes if lane.frame]
        done = [each for each in self._unfinished if each.payload and each.acknowledged is not None]
        return sorted([*sending, *self._waiting, *done], key=_ORDER)

    def restore(self, state: State, lane: int = 0) -> None:
        """The first lane must come first."""
        saved = state["last_slot"]
        last_slot = SlotReport(**saved | {"result": Result(saved["result"])})
        own = _Lane(last_slot, offered=state["offered"], dropped=state["dropped"])
        self._lanes[lane] = own
        if not lane:
            self._restore_frames(state)
        if state.get("sending"):
            place, own.waited = state["sending"]
            # A daemon saves its lanes at different times, so the frame may be gone or taken.
            frame = self._unfinished[place] if 0 <= place < len(self._unfinished) else None
            others = deque(each for each in self._waiting if each is not frame)
            if len(others) < len(self._waiting):
                own.is_sending, own.frame, self._waiting = True, frame, others

    def _restore_frames(self, state: State) -> None:
        self._unfinished, self._waiting, self._clock = deque(), deque(), state["clock"]
        for arrived, payload in state["queue"]:
            self._add(arrived, base64.b64decode(payload))
        # Releases up to 0.2.0 saved only the first frame's.
        saved = state.get("failures", [state["last_slot"]["retries"] or None])
        for frame, failures in zip(self._waiting, saved, strict=False):
            frame.failures, frame.was_sent = failures or 0, failures is not None
        self._traffic.restore(state["traffic"])
