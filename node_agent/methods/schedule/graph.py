"""The schedule formulation as arithmetic, from which both its ONNX graph and its C are made.

Each function follows the class or method that it names, and tests hold them together slot by slot.
"""

import math
from itertools import accumulate
from typing import NamedTuple

from node_agent.exported.arithmetic import Tensor, Value, clip, exp, maximum, minimum, where
from node_agent.exported.slot import LARGEST_COUNT, Slot
from node_agent.methods.schedule import formulation, periodic, phases, share, symptoms
from node_agent.settings.schedule import ScheduleSettings


class _Phase(NamedTuple):
    """What the node knows of one phase."""

    place: Tensor
    hold: Tensor
    used: Tensor
    own: Tensor


def update(slot: Slot, settings: ScheduleSettings) -> None:
    """`ScheduleFormulation.observe`, up to the lottery."""
    _declare(slot, settings)
    cycle, was_blocked = settings.cycle, slot.recall("blocked") > 0
    _periodic_neighbours(slot)
    last = _phase(slot)
    with slot.when(was_blocked):
        _set_hold(slot, last, last.hold - phases.HOLD_LOST_WHEN_BLOCKED)
        slot.keep(one_off=slot.recall("one_off") * symptoms.ONE_OFF_KEPT_WHEN_BLOCKED)
    with slot.when(~was_blocked & ~slot.missed):
        _symptoms(slot, last)
        _fair_share(slot, settings, last)
        _earn_credit(slot, cycle)
        _phase_memory(slot, last)
        with slot.when(slot.recall("failures") >= phases.FAILURES_TO_FORGET):
            slot.keep(hold=0, owned=0, failures=0)
            _move_interval(slot, -share.SLIP_OVERSHOOT)

    place, age = (last.place + 1) % cycle, slot.recall("age")
    with slot.when(age < cycle - 1):  # a first visit
        slot.keep_at(place, used=slot.recall_at(last.place, "used"))
    slot.keep(phase=place, age=age + 1, collided=slot.collided)
    slot.keep(waited=where(slot.ack, 0, slot.recall("waited") + 1))
    slot.keep(backlogged=slot.had_frame * (slot.recall("backlogged") + 1))

    coming, age = _phase(slot), slot.recall("age")
    vacancy = where(slot.recall("blocked"), 0, _vacancy(coming.used))
    _average(slot, "vacant", formulation.VACANCY_STEP, vacancy)
    is_new = age < formulation.FIRST_SLOTS
    busy = where(is_new, coming.used * age / formulation.FIRST_SLOTS, coming.used)
    slot.keep(busy=2 * where(coming.own, 0, busy) - 1)
    _chance_of_turn(slot, cycle, coming)
    with slot.when(is_new):
        slot.keep(chance=formulation.FIRST_CHANCE)


def features(slot: Slot, settings: ScheduleSettings) -> list[Tensor]:
    turn = slot.uniform("lottery") < slot.recall("chance")
    slot.keep(turn=turn)
    blocked, busy = slot.recall("blocked"), slot.recall("busy")
    values = {"turn": 2 * turn - 1, "busy": busy, "blocked": 2 * blocked - 1}
    return [values[name] * float(name not in settings.hide) for name in formulation.FEATURES]


def _declare(slot: Slot, settings: ScheduleSettings) -> None:
    """All but the floats that start at 0."""
    cycle, first_interval = settings.cycle, settings.first_interval
    for name in ("turn", "collided", "blocked", "seems_blocked"):
        slot.declare(name, most=1)
    for name in ("phase", "owned"):
        slot.declare(name, most=cycle)
    slot.declare("age", most=max(cycle, formulation.FIRST_SLOTS))
    slot.declare("waited", most=LARGEST_COUNT)
    slot.declare("backlogged", most=formulation.PATIENCE)
    slot.declare("failures", most=phases.FAILURES_TO_FORGET)
    slot.declare("hold", size=cycle, most=phases.FULL_HOLD)
    slot.declare("used", size=cycle)
    slot.declare("place", size=len(periodic.PERIODS), most=periodic.LONGEST_PERIOD)
    slot.declare("suspicion", size=sum(periodic.PERIODS), most=periodic.BLOCKED)
    slot.declare("log_interval", first=math.log(first_interval))
    slot.declare("rate", first=1 / first_interval)
    slot.declare("vacant", first=1)
    slot.declare("quiet", first=1)


def _average(slot: Slot, name: str, step: Value, value: Tensor) -> None:
    mean = slot.recall(name)
    slot.keep(**{name: mean + step * (value - mean)})


def _periodic_neighbours(slot: Slot) -> None:
    """`PeriodicNeighbours`. Each period has its own stretch of `suspicion`, and its place there."""
    periods = slot.constant(periodic.PERIODS)
    starts = slot.constant([0, *accumulate(periodic.PERIODS[:-1])])
    with slot.when(slot.recall("seems_blocked") & ~slot.missed):
        _average(slot, "mistakes", periodic.MISTAKE_STEP, slot.idle | slot.ack)
    out_of_step = slot.recall("lapse") > symptoms.OUT_OF_STEP_FROM
    place = slot.recall("place")
    before = slot.recall_at(starts + place, "suspicion")
    lowered = maximum(before - periodic.SUSPICION_OFF_PER_SUCCESS * (before < periodic.BLOCKED), 0)
    on_success = where(out_of_step, before + periodic.SUSPICION_PER_SUCCESS_OUT_OF_STEP, lowered)
    otherwise = where(slot.success, on_success, before * slot.missed)
    after = where(slot.collided, before + periodic.SUSPICION_PER_COLLISION, otherwise)
    slot.keep_at(starts + place, suspicion=after)
    place = where(place + 1 < periods, place + 1, 0)
    seems = (slot.recall_at(starts + place, "suspicion") == periodic.BLOCKED).sum() > 0
    blocked = seems & (slot.recall("mistakes") < periodic.MOST_MISTAKES)
    slot.keep(place=place, seems_blocked=seems, blocked=blocked)


def _phase(slot: Slot) -> _Phase:
    place = slot.recall("phase")
    hold = slot.recall_at(place, "hold")
    return _Phase(place, hold, slot.recall_at(place, "used"), hold > 0)


def _set_hold(slot: Slot, phase: _Phase, hold: Tensor) -> None:
    slot.keep(owned=slot.recall("owned") + (hold > 0) - phase.own)
    slot.keep_at(phase.place, hold=maximum(hold, 0))


def _vacancy(used: Tensor) -> Tensor:
    return maximum(1 - phases.USED_DISCOUNT * used, 0)


def _phase_memory(slot: Slot, last: _Phase) -> None:
    """`PhaseMemory.update`."""
    faded = last.used * where(slot.idle, 1 - phases.IDLE_STEP, 1 - phases.COLLISION_STEP)
    raised = last.used + phases.SUCCESS_STEP * (1 - last.used)
    slot.keep_at(last.place, used=where(slot.ack | slot.success, raised, faded))

    yielded = slot.had_frame & ~slot.recall("turn")
    lost = where(slot.success, phases.HOLD_LOST_TO_A_RIVAL, phases.HOLD_LOST_BY_SILENCE)
    lost = where(slot.no_ack, phases.HOLD_LOST_BY_FAILURE, where(yielded, last.hold, lost))
    changed = last.hold + where(slot.ack, phases.HOLD_GAINED, -lost)
    _set_hold(slot, last, where(last.own, changed, slot.ack * phases.FIRST_HOLD))
    with slot.when(last.own):
        failed = slot.no_ack & ~slot.recall("collided")
        slot.keep(failures=where(slot.ack, 0, slot.recall("failures") + failed))


def _symptoms(slot: Slot, last: _Phase) -> None:
    """`Symptoms.update`."""
    low, high = symptoms.ONE_OFF_USED
    after_first, claimed = (last.used < high) & (last.used > low), slot.sent & ~last.own
    _average(slot, "one_off", symptoms.ONE_OFF_STEP, slot.idle & after_first)
    with slot.when(after_first & (slot.idle | slot.success)):
        _average(slot, "fleeting", symptoms.FLEETING_STEP, slot.idle)
    _average(slot, "lapse", symptoms.LAPSE_STEP * last.used, slot.idle)
    has_hits = minimum(slot.recall("hit") / symptoms.LONE_HITS[0], 1)
    _average(slot, "lasting", symptoms.LASTING_STEP, has_hits)
    claim_loss = slot.recall("claim_loss")
    slot.keep(claim_loss=claim_loss - symptoms.CLAIM_LOSS_FADE * claim_loss)
    with slot.when(slot.sent):
        _average(slot, "loss", symptoms.LOSS_STEP, slot.no_ack)
    with slot.when(claimed):
        _average(slot, "claim_loss", symptoms.CLAIM_LOSS_STEP, slot.no_ack)
    with slot.when(~claimed):
        _average(slot, "hit", symptoms.HIT_STEP * last.used, slot.collided)
    with slot.when(~slot.sent & ~last.own):
        _average(slot, "quiet", symptoms.QUIET_STEP * _vacancy(last.used), slot.idle)


def _doubt(slot: Slot) -> Tensor:
    def across(name: str, span: tuple[float, float]) -> Tensor:
        return clip((slot.recall(name) - span[0]) / (span[1] - span[0]), 0, 1)

    claim_loss = across("claim_loss", symptoms.DOUBTED_CLAIM_LOSS)
    doubt = across("vacant", symptoms.DOUBTED_VACANCY) * across("lasting", symptoms.DOUBTED_LASTING)
    doubt *= minimum(symptoms.DOUBT_PER_LOSS * slot.recall("loss"), symptoms.MOST_DOUBT)
    return where(claim_loss, claim_loss * doubt, 0)


def _random_access(slot: Slot) -> Tensor:
    fleeting = slot.recall("fleeting") + symptoms.FLEETING_OFFSET
    evidence = slot.recall("hit") * slot.recall("one_off") * fleeting * fleeting
    return symptoms.RANDOM_ACCESS_SCALE * evidence - symptoms.RANDOM_ACCESS_FROM


def _fair_share(slot: Slot, settings: ScheduleSettings, last: _Phase) -> None:
    """`FairShare.update`."""
    above, doubt = slot.recall("log_interval") - share.PIVOT, _doubt(slot)
    hit, (fewest, most) = slot.recall("hit"), symptoms.LONE_HITS
    lone = clip(minimum(hit - fewest, most - hit) / symptoms.LONE_HITS_EDGE, 0, 1)
    weight = maximum(1 - share.COLLISION_SLOPE * above, share.COLLISION_FLOOR)
    scheduled = settings.spare * maximum(1 - share.SPARE_SLOPE * above, share.SPARE_FLOOR)
    scheduled += share.SPARE_FOR_A_LONE_NEIGHBOUR * lone * slot.recall("lasting")
    scheduled += slot.collided * (share.COLLISION_WEIGHT * weight * (1 - last.used))
    scheduled -= slot.idle * (_vacancy(last.used) * (1 - doubt))
    slope_below = share.OPEN_SLOPE_BELOW + share.OPEN_SLOPE_PER_DOUBT * doubt
    opened = share.OPEN_SHARE - where(above < 0, slope_below, share.OPEN_SLOPE) * above
    opened += slot.collided * share.OPEN_PER_COLLISION - slot.idle * (1 - doubt / 2)
    openness = _random_access(slot) + share.OPEN_PER_DOUBT * doubt
    evidence = scheduled + (openness > 0) * (minimum(openness, 1) * (opened - scheduled))
    _move_interval(slot, settings.gain * evidence)


def _move_interval(slot: Slot, step: Value) -> None:
    log_interval = clip(slot.recall("log_interval") + step, 0, share.MAX_LOG_INTERVAL)
    slot.keep(log_interval=log_interval, rate=exp(-log_interval))


def _earn_credit(slot: Slot, cycle: int) -> None:
    rate = slot.recall("rate")
    fair_share = cycle * rate
    step = formulation.CREDIT_STEP_AT_ONE_PHASE / (fair_share * fair_share)
    step = clip(step, formulation.CREDIT_STEP, formulation.FASTEST_CREDIT_STEP)
    credit = slot.recall("credit") + step * (rate * slot.had_frame - slot.ack)
    slot.keep(credit=clip(credit, -formulation.MAX_CREDIT, formulation.MAX_CREDIT))


def _chance_of_turn(slot: Slot, cycle: int, coming: _Phase) -> None:
    rate, owned, vacant = slot.recall("rate"), slot.recall("owned"), slot.recall("vacant")
    fair_share, wait = cycle * rate, slot.recall("waited") * rate
    shortfall = fair_share - owned + slot.recall("credit")
    lateness = formulation.SPREAD * (minimum(wait, formulation.OVERDUE) - 1)
    surplus = -shortfall - formulation.KEPT_SURPLUS - formulation.KEPT_FRACTION * fair_share
    keep = 1 - formulation.YIELD_RATE * surplus * (1 - lateness) / maximum(owned, 1)

    wanted = clip(shortfall - formulation.IGNORED_SHORTFALL, 0, fair_share) * (1 + lateness)
    overdue = clip(wait - formulation.OVERDUE, 0, formulation.OVERDUE)
    wanted += (fair_share > formulation.SEVERAL) * formulation.OVERDUE_SHORTFALL * overdue
    claim = formulation.CLAIM_RATE * wanted / (cycle * vacant + formulation.VACANCY_PRIOR)
    patience = minimum(2 * (1 - slot.recall("backlogged") / formulation.PATIENCE), 1)
    calm = formulation.CALM * patience + formulation.LASTING_CALM
    crowding = symptoms.CROWDED_BELOW - slot.recall("quiet")
    slot.keep(chance=where(coming.own, keep, claim * where(crowding > 0, exp(-calm * crowding), 1)))

    rival_is_through = slot.success & (vacant > formulation.LIGHT_LOAD)
    with slot.when(~coming.own & slot.retries & ~rival_is_through):
        congestion = clip(_random_access(slot), 0, 1) * vacant * (1 - vacant) * patience
        backoffs = minimum(slot.retries - 1, formulation.MOST_BACKOFFS)
        cap = formulation.RETRY_CHANCE * exp(-formulation.BACKOFF * congestion * backoffs)
        slot.keep(chance=minimum(slot.recall("chance"), cap))
