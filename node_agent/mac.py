"""A node's MAC state: its queue and counters, and what each slot does to them."""

import base64
from collections import deque

from pydantic import Field

from kiss_base.section import Section
from node_agent.pacing import Pacing, PacingSettings
from node_agent.policies.base import Action, Observation, State, Step
from node_agent.reward import Reward
from node_agent.traffic.sources import Traffic
from slot_protocol import MAX_COUNT, Act, Result

# Enum members are slow to look up, and this module runs for every node in every slot.
_TX, _SENSE = Action.TX, Action.SENSE
_ACK, _MISSED = Result.ACK, Result.MISSED
_named = tuple.__new__  # makes a NamedTuple without its constructor, which is Python
_CHANNEL_STATE = tuple({Result.IDLE: 0, Result.SUCCESS: 1}.get(result, -1) for result in Result)


class MacSettings(Section):
    max_retries: int = Field(8, ge=0, le=1_000_000)
    """Retransmissions of a frame before it is dropped (M)."""
    queue: int = Field(1, ge=1, le=10_000)
    """Frames that a node can hold. Arrivals past that are lost."""
    listen_before_talk: bool = False
    """Transmit only straight after sensing an idle slot."""
    empty_transmissions: bool = True
    """Let a policy transmit with an empty buffer."""
    pacing: PacingSettings = Field(default_factory=PacingSettings)


class Mac:
    """In each slot: `permitted`, then `act`, then `settle`."""

    def __init__(self, settings: MacSettings, reward: Reward, traffic: Traffic) -> None:
        self._settings = settings
        self._capacity = settings.queue
        self._reward = reward
        self._traffic = traffic
        self._queue: deque[tuple[int, bytes]] = deque()  # (clock at arrival, payload)
        self._clock = 0
        self._retries = 0
        self._idle = 0
        self.pacing = Pacing(settings.pacing) if settings.pacing.enabled else None
        self._unreported_offered = 0
        self._unreported_dropped = 0
        self._take_arrivals()
        self.observation = Observation(1 if self._queue else 0, -1, 0, self._shown_wait(), _SENSE)

    def permitted(self, action: Action) -> Action:
        """The action, or SENSE where a rule forbids transmitting."""
        if action == _TX:
            if self._settings.listen_before_talk and self.observation.channel != 0:
                return _SENSE
            if self._queue or self._settings.empty_transmissions:
                return _TX
        return _SENSE

    def act(self, action: Action, slot: int) -> Act:
        frame, waited = None, 0
        if action is _TX and self._queue:
            arrived, frame = self._queue[0]
            waited = min(self._clock - arrived, MAX_COUNT)
        return Act(
            slot, action is _TX, frame, waited, self._unreported_offered, self._unreported_dropped
        )

    def settle(self, action: Action, result: Result, frame: bytes | None = None) -> Step:
        """Apply one slot's feedback, then take the next slot's arrivals."""
        had_frame = bool(self._queue)
        if result is _MISSED:
            action = _SENSE
        else:
            self._unreported_offered = self._unreported_dropped = 0

        pacing = self.pacing
        if action is _TX:
            reward = self._settle_transmission(result is _ACK, had_frame)
            if pacing is not None and had_frame:
                reward += self._reward.for_haste(pacing.urgency)
        else:
            if result is _MISSED:
                reward = 0.0
            elif pacing is not None and had_frame:
                reward = self._reward.for_paced_wait(pacing.urgency)
            else:
                reward = self._reward.for_sense(had_frame, self._idle)
            self._idle = self._idle + 1 if had_frame else 0
            if frame:
                self._traffic.heard(frame)
        if pacing is not None:
            pacing.update(result, had_frame and action is not _TX)

        self._clock += 1
        self._take_arrivals()
        wait = self._idle if pacing is None else self._shown_wait()
        values = 1 if self._queue else 0, _CHANNEL_STATE[result], self._retries, wait, action
        self.observation = _named(Observation, values)
        return _named(Step, (action, result, reward, self.observation))

    def _shown_wait(self) -> float:
        if self.pacing is None:
            return self._idle
        return self._settings.pacing.scale * self.pacing.urgency if self._queue else 0.0

    def _settle_transmission(self, acknowledged: bool, had_frame: bool) -> float:
        last_try = had_frame and self._retries >= self._settings.max_retries
        self._idle = 0
        if had_frame and (acknowledged or last_try):
            self._traffic.finished(self._queue.popleft()[1], acknowledged)
            self._unreported_dropped += not acknowledged
            self._retries = 0
        elif had_frame:
            self._retries += 1
        return self._reward.for_transmit(acknowledged, had_frame, last_try)

    def _take_arrivals(self) -> None:
        room = self._capacity - len(self._queue)
        arrived = self._traffic.arrivals(room if room > 0 else 0)
        if arrived:
            self._unreported_offered = min(self._unreported_offered + arrived, MAX_COUNT)
            for _ in range(min(arrived, room)):
                self._queue.append((self._clock, self._traffic.next_payload()))

    def save(self) -> State:
        self._reward.noise.give_back()
        return {
            "queue": [[at, base64.b64encode(payload).decode()] for at, payload in self._queue],
            "clock": self._clock,
            "retries": self._retries,
            "idle": self._idle,
            "offered": self._unreported_offered,
            "dropped": self._unreported_dropped,
            "observation": list(self.observation),
            "traffic": self._traffic.save(),
            **({} if self.pacing is None else {"pacing": self.pacing.save()}),
        }

    def restore(self, state: State) -> None:
        self._reward.noise.give_back()
        self._queue = deque((at, base64.b64decode(payload)) for at, payload in state["queue"])
        self._clock = state["clock"]
        self._retries = state["retries"]
        self._idle = state["idle"]
        self._unreported_offered = state["offered"]
        self._unreported_dropped = state["dropped"]
        self.observation = Observation(*state["observation"])
        self._traffic.restore(state["traffic"])
        if self.pacing is not None and "pacing" in state:
            self.pacing.restore(state["pacing"])
