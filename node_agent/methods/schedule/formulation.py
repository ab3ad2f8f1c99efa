"""The features and the reward of the `schedule` preset.

A lottery gives the node turns: in nearly all of its own phases while it holds no more than its
share, and now and then in other phases while it holds less. Whether a turn is worth taking is
left to the policy.
"""

import math

from node_agent.formulations.base import Formulation, FormulationContext
from node_agent.methods.schedule.periodic import PeriodicNeighbours
from node_agent.methods.schedule.phases import PhaseMemory, vacancy
from node_agent.methods.schedule.share import FairShare
from node_agent.methods.schedule.symptoms import clip
from node_agent.random_block import RandomBlock
from node_agent.types import (
    ACK,
    COLLISION,
    IDLE,
    MISSED,
    NO_ACK,
    SENSE,
    SUCCESS,
    TX,
    Lesson,
    SlotReport,
    State,
)
from slot_protocol import Result

# Each runs from -1 to 1. The network has no biases, and learns little about an input of zeros.
FEATURES = {
    "turn": "1 if the node's share gives it a turn in the coming slot, else -1.",
    "busy": "How surely another node uses this phase of the cycle, from -1 to 1. "
    "It is -1 in the node's own phases.",
    "blocked": "1 if a neighbour with a short fixed frame, such as TDMA, always sends in this "
    "slot, else -1.",
}

# What sending is worth, where sensing is worth 0. A try in a vacant phase is worth the risk even
# if it fails. In a phase that is busier than EVEN_RISK, a failure is an intrusion.
DELIVERY, FAILED_TRY, INTRUSION, EVEN_RISK = 1.0, 0.5, -1.0, 0.38
# This is added to the rest, so that slots out of turn also teach what a busy phase is worth.
OUT_OF_TURN = -2.0
# One lesson in so many is of sensing, whatever the node did. A node whose network rated sensing too
# low would otherwise never sense again, and never find out.
SENSING_EVERY = 4
# Turns in phases that are not busy are rare, and would be lost in replay if it kept all the other
# slots. So it keeps this share of those out of turn, and at most this many turns a slot in busy
# phases. The first slots are all kept, so that learning starts early.
KEPT_OUT_OF_TURN, KEPT_WHEN_BUSY, KEPT_AT_FIRST = 0.05, 0.03, 64
_NOT_KEPT = Lesson(SENSE, 0.0, keep=False)
# A full network shows a newcomer no vacant phase to learn from. So in its first slots, which it
# spends mostly listening, it has many turns and only gradually becomes sure that phases are busy.
FIRST_SLOTS, FIRST_CHANCE = 40, 0.5

# Credit, in phases, makes up over time for a share that is not a whole number of them. It moves
# faster where that share is below one phase, so that nodes take turns at holding one.
MAX_CREDIT = 2.8
CREDIT_STEP, FASTEST_CREDIT_STEP, CREDIT_STEP_AT_ONE_PHASE = 0.1, 0.4, 0.08
# A node keeps a surplus of these phases plus this fraction of its share, and yields this much
# of the rest each cycle.
KEPT_SURPLUS, KEPT_FRACTION, YIELD_RATE = 0.7, 0.1, 0.25
# For each phase that it lacks beyond the first figure, it claims the second number of vacant
# phases a cycle. The third is added to their count, so that the last few are not stormed.
IGNORED_SHORTFALL, CLAIM_RATE, VACANCY_PRIOR = 0.5, 2.2, 17.0
VACANCY_STEP = 1 / 120
# Frames that collided would do so again, so their chance is capped. Amid random access the cap
# falls with each further retry, most where half of the phases are vacant and a backlog can form.
RETRY_CHANCE, BACKOFF, MOST_BACKOFFS = 0.5, 3.4, 7
# Every claim is less likely, by this rate, the more crowded the vacant phases are.
CALM = 14.0
# Neither can clear a backlog that lasts this many slots, and beside nodes that do not back off they
# would starve the node. So they fade out over the second half of them, but for this much calm.
PATIENCE, LASTING_CALM = 3000, 1.0
# With more of the phases vacant than this, a collision is seldom of more than two frames. When one
# has got through, the other need not wait.
LIGHT_LOAD = 0.65
# To spread its phases out, a node claims more after a long wait and yields more after a short
# one. Past OVERDUE intervals it claims even with no shortfall, if it should hold several phases.
SPREAD, OVERDUE, OVERDUE_SHORTFALL, SEVERAL = 0.8, 2.0, 0.8, 4.0


class ScheduleFormulation(Formulation):
    features = FEATURES
    method = "node_agent.methods.schedule.method:ScheduleMethod"

    def __init__(self, context: FormulationContext) -> None:
        super().__init__(context)
        settings = self.settings.schedule
        self._cycle = settings.cycle
        self._shown = [float(name not in settings.hide) for name in FEATURES]
        self._phases = PhaseMemory(settings.cycle)
        self._share = FairShare(settings)
        self._periodic = PeriodicNeighbours()
        self._lottery = RandomBlock(self.rng, "random")
        self._sampling = RandomBlock(self.rng, "random")
        self._credit = 0.0
        self._vacant = 1.0  # a moving average of the share of phases that are nobody's
        self._waited = 0  # slots since the node's last success
        self._backlogged = 0  # slots since its queue was last empty, up to PATIENCE
        self._age = self._lessons = 0
        self._collided = False
        # These describe the coming slot.
        self._chance, self._turn, self._own, self._busy = 0.0, False, False, 0.0

    def reward(self, slot: SlotReport) -> float:
        return self._value_of_sending(slot.result) if slot.sent else 0.0

    def lesson(self, slot: SlotReport) -> Lesson:
        """A node can tell what either action would have earned, and so learns at no risk."""
        kept = KEPT_OUT_OF_TURN
        if self._turn:
            kept = 1 - self._busy * (1 - KEPT_WHEN_BUSY / max(self._chance, KEPT_WHEN_BUSY))
        if self._age > KEPT_AT_FIRST and self._sampling.draw() >= kept:
            return _NOT_KEPT
        self._lessons += 1
        if self._lessons % SENSING_EVERY:
            return Lesson(TX, self._value_of_sending(slot.result))
        return Lesson(SENSE, 0.0)

    def _value_of_sending(self, result: Result) -> float:
        if result is ACK or result is IDLE:
            value = DELIVERY
        elif self._periodic.blocked:
            value = INTRUSION
        else:
            value = min(INTRUSION * (self._busy - EVEN_RISK) / (1 - EVEN_RISK), FAILED_TRY)
        return value if self._turn else value + OUT_OF_TURN

    def observe(self, slot: SlotReport) -> tuple[float, float, float]:
        phases, result = self._phases, slot.result
        symptoms, was_blocked = self._share.symptoms, self._periodic.blocked
        self._periodic.update(result, symptoms.out_of_step())
        if was_blocked:
            phases.pass_over()
            symptoms.pass_over()
        elif result is not MISSED:
            self._share.update(slot, phases.used[phases.phase], self._own, self._vacant)
            self._earn_credit(slot)
            phases.update(slot, slot.had_frame and not self._turn, self._collided)
            if result is NO_ACK and phases.has_slipped:
                phases.forget()
                self._share.make_up_for_slip()
        phases.advance(self._age < self._cycle - 1)
        self._collided = result is COLLISION or result is NO_ACK
        self._waited = 0 if result is ACK else self._waited + 1
        if not slot.had_frame:
            self._backlogged = 0
        elif self._backlogged < PATIENCE:
            self._backlogged += 1
        self._age += 1

        used, blocked = phases.used[phases.phase], self._periodic.blocked
        self._own = phases.hold[phases.phase] > 0
        self._busy = 0.0 if self._own else used
        self._vacant += VACANCY_STEP * ((0.0 if blocked else vacancy(used)) - self._vacant)
        if self._age < FIRST_SLOTS:
            self._busy *= self._age / FIRST_SLOTS
        # A node with nothing to send has turns too, or it would forget what they are for.
        self._chance = self._chance_of_turn(slot)
        self._turn = self._lottery.draw() < self._chance
        shows_turn, shows_busy, shows_blocked = self._shown
        return (
            shows_turn if self._turn else -shows_turn,
            shows_busy * (2 * self._busy - 1),
            shows_blocked if blocked else -shows_blocked,
        )

    def _earn_credit(self, slot: SlotReport) -> None:
        rate = self._share.rate
        step = CREDIT_STEP_AT_ONE_PHASE / (self._cycle * rate) ** 2
        earned = rate * slot.had_frame - (slot.result is ACK)
        self._credit += clip(step, CREDIT_STEP, FASTEST_CREDIT_STEP) * earned
        self._credit = clip(self._credit, -MAX_CREDIT, MAX_CREDIT)

    def _chance_of_turn(self, slot: SlotReport) -> float:
        if self._age < FIRST_SLOTS:
            return FIRST_CHANCE
        share, owned = self._cycle * self._share.rate, self._phases.owned
        shortfall = share - owned + self._credit
        wait = self._waited * self._share.rate  # in intervals
        lateness = SPREAD * ((wait if wait < OVERDUE else OVERDUE) - 1)
        if self._own:
            surplus = -shortfall - KEPT_SURPLUS - KEPT_FRACTION * share
            return 1 - YIELD_RATE * surplus * (1 - lateness) / owned
        wanted = 0.0
        if shortfall > IGNORED_SHORTFALL:
            # Capped, so that a longer interval always calms the claims, whatever the credit.
            wanted = min(shortfall - IGNORED_SHORTFALL, share) * (1 + lateness)
        if wait > OVERDUE and share > SEVERAL:
            wanted += OVERDUE_SHORTFALL * min(wait - OVERDUE, OVERDUE)
        chance = CLAIM_RATE * wanted / (self._cycle * self._vacant + VACANCY_PRIOR)
        if not chance:
            return 0.0
        symptoms, patience = self._share.symptoms, min(2 * (1 - self._backlogged / PATIENCE), 1)
        chance *= math.exp(-(CALM * patience + LASTING_CALM) * max(symptoms.crowding(), 0))
        if not slot.retries or (slot.result is SUCCESS and self._vacant > LIGHT_LOAD):
            return chance
        congestion = clip(symptoms.random_access(), 0, 1) * self._vacant * (1 - self._vacant)
        backoffs = min(slot.retries - 1, MOST_BACKOFFS)
        return min(chance, RETRY_CHANCE * math.exp(-BACKOFF * congestion * patience * backoffs))

    def save(self) -> State:
        return {
            "phases": self._phases.save(),
            "share": self._share.save(),
            "periodic": self._periodic.save(),
            "lottery": list(self._lottery.unused),
            "sampling": list(self._sampling.unused),
            **{name: getattr(self, f"_{name}") for name in _PLAIN_STATE},
        }

    def restore(self, state: State) -> None:
        self._phases.restore(state["phases"])
        self._share.restore(state["share"])
        self._periodic.restore(state["periodic"])
        self._lottery.unused = list(state["lottery"])
        self._sampling.unused = list(state["sampling"])
        for name in _PLAIN_STATE:
            setattr(self, f"_{name}", state[name])


_PLAIN_STATE = (
    *("credit", "vacant", "waited", "backlogged", "age", "lessons", "collided"),
    *("chance", "turn", "own", "busy"),
)
