"""The features of node_agent.methods.schedule, as arithmetic without branches.

Each function follows the class or method that it names, and a test holds the two together slot by
slot. Where those move an index around a ring, these turn the ring, so that the place is fixed.
"""

import math
from typing import NamedTuple

from node_agent.exported.arithmetic import Tensor, clip, concat, exp, maximum, minimum, where
from node_agent.exported.slot import Slot
from node_agent.methods.schedule import formulation, periodic, phases, share, symptoms
from node_agent.settings.schedule import ScheduleSettings


class _Phase(NamedTuple):
    """What the node knew of the last slot's phase before that slot."""

    used: Tensor
    own: Tensor
    counts: Tensor  # whether the slot says anything about the phase
    slipped: Tensor  # whether the slot made the node forget its phases


class _Symptoms(NamedTuple):
    """What the methods of `Symptoms` return after the last slot."""

    doubt: Tensor
    random_access: Tensor
    lone_neighbour: Tensor
    crowding: Tensor


def schedule_features(slot: Slot, settings: ScheduleSettings, retries: Tensor) -> list[Tensor]:
    """`ScheduleFormulation.observe`."""
    lapse = slot.recall("lapse")
    was_blocked, blocked = _periodic_neighbours(slot, lapse > symptoms.OUT_OF_STEP_FROM)
    age = slot.recall("age")
    last, hold, used = _phase_memory(slot, settings.cycle, was_blocked, age < settings.cycle - 1)
    age = minimum(age + 1, max(settings.cycle, formulation.FIRST_SLOTS))
    vacant = slot.recall("vacant", first=1)
    slot.keep(lapse=lapse + last.counts * symptoms.LAPSE_STEP * last.used * (slot.idle - lapse))
    signs = _symptoms(slot, last, was_blocked, vacant)
    earning, rate = _fair_share(slot, settings, last, signs)
    fair_share = settings.cycle * rate
    own, owned, used = hold.take(0) > 0, (hold > 0).sum(), used.take(0)

    shortfall = fair_share - owned + _credit(slot, last, earning, settings.cycle * earning)
    waited = where(slot.ack, 0, slot.recall("waited") + 1)
    vacant += formulation.VACANCY_STEP * (where(blocked, 0, _vacancy(used)) - vacant)
    keep, claim = _chances(fair_share, shortfall, owned, waited * rate, settings.cycle * vacant)
    backoffs = minimum(retries - 1, formulation.MOST_BACKOFFS)
    backlogged = slot.had_frame * minimum(slot.recall("backlogged") + 1, formulation.PATIENCE)
    patience = minimum(2 * (1 - backlogged / formulation.PATIENCE), 1)
    calm = formulation.CALM * patience + formulation.LASTING_CALM
    claim *= exp(-calm * maximum(signs.crowding, 0))
    congestion = clip(signs.random_access, 0, 1) * vacant * (1 - vacant) * patience
    cap = formulation.RETRY_CHANCE * exp(-formulation.BACKOFF * congestion * backoffs)
    rival_is_through = slot.success & (vacant > formulation.LIGHT_LOAD)
    claim = where((retries > 0) & ~rival_is_through, minimum(claim, cap), claim)
    chance = where(age < formulation.FIRST_SLOTS, formulation.FIRST_CHANCE, where(own, keep, claim))
    turn = slot.uniform("lottery") < chance
    slot.keep(age=age, waited=waited, backlogged=backlogged, vacant=vacant, turn=turn)

    busy = where(own, 0, used) * minimum(age / formulation.FIRST_SLOTS, 1)
    values = {"turn": turn, "busy": busy, "blocked": blocked}
    return [
        (values[name] * 2 - 1) * float(name not in settings.hide) for name in formulation.FEATURES
    ]


def _periodic_neighbours(slot: Slot, out_of_step: Tensor) -> tuple[Tensor, Tensor]:
    """`PeriodicNeighbours`: whether the last slot was blocked, and whether the coming one is."""
    rows, width = periodic.LONGEST_PERIOD, len(periodic.PERIODS)
    one_period_ago = [(rows - int(period)) * width + i for i, period in enumerate(periodic.PERIODS)]
    history = slot.recall("suspicion", size=rows * width)  # oldest slot first
    before = history.take(*one_period_ago)
    raised = minimum(before + periodic.SUSPICION_PER_COLLISION, periodic.BLOCKED)
    lowered = maximum(before - periodic.SUSPICION_OFF_PER_SUCCESS * (before < periodic.BLOCKED), 0)
    nudged = minimum(before + periodic.SUSPICION_PER_SUCCESS_OUT_OF_STEP, periodic.BLOCKED)
    on_success = where(out_of_step, nudged, lowered)
    after = where(slot.collided, raised, where(slot.success, on_success, before * slot.missed))
    history = concat(history.part(width, rows * width), after)
    seemed = before.max() == periodic.BLOCKED
    seems = history.take(*one_period_ago).max() == periodic.BLOCKED
    earlier = slot.recall("mistakes")
    step = (seemed & ~slot.missed) * periodic.MISTAKE_STEP
    mistakes = earlier + step * ((slot.idle | slot.ack) - earlier)
    slot.keep(suspicion=history, mistakes=mistakes)
    return seemed & (earlier < periodic.MOST_MISTAKES), seems & (mistakes < periodic.MOST_MISTAKES)


def _phase_memory(
    slot: Slot, cycle: int, blocked: Tensor, first_visit: Tensor
) -> tuple[_Phase, Tensor, Tensor]:
    """`PhaseMemory`: the last phase, and `hold` and `used` with the coming phase first."""
    all_holds, all_used = slot.recall("hold", size=cycle), slot.recall("used", size=cycle)
    hold, used = all_holds.take(0), all_used.take(0)
    counts = ~slot.missed & ~blocked
    own = hold > 0

    faded = used * where(slot.idle, 1 - phases.IDLE_STEP, 1 - phases.COLLISION_STEP)
    new_used = where(slot.ack | slot.success, used + phases.SUCCESS_STEP * (1 - used), faded)

    yielded = slot.had_frame & ~slot.recall("turn")
    lost = where(slot.success, phases.HOLD_LOST_TO_A_RIVAL, phases.HOLD_LOST_BY_SILENCE)
    lost = where(slot.no_ack, phases.HOLD_LOST_BY_FAILURE, where(yielded, hold, lost))
    changed = clip(hold + where(slot.ack, phases.HOLD_GAINED, -lost), 0, phases.FULL_HOLD)
    new_hold = where(own, changed, slot.ack * phases.FIRST_HOLD)

    failures = slot.recall("failures")
    counted = where(slot.ack, 0, failures + (slot.no_ack & ~slot.recall("collided")))
    failures = where(counts & own, counted, failures)
    remembers = failures < phases.FAILURES_TO_FORGET

    passed_over = maximum(hold - blocked * phases.HOLD_LOST_WHEN_BLOCKED, 0)
    all_holds = concat(all_holds.part(1, cycle), where(counts, new_hold, passed_over)) * remembers
    new_used = where(counts, new_used, used)
    coming = where(first_visit, new_used, all_used.take(1))
    all_used = concat(coming, concat(all_used, new_used).part(2, cycle + 1))
    slot.keep(hold=all_holds, used=all_used, failures=failures * remembers, collided=slot.collided)
    return _Phase(used, own, counts, ~remembers), all_holds, all_used


def _symptoms(slot: Slot, last: _Phase, was_blocked: Tensor, vacant: Tensor) -> _Symptoms:
    """`Symptoms`, but for `lapse`."""

    def average(name: str, step: Tensor, value: Tensor, mean: Tensor | None = None) -> Tensor:
        mean = slot.recall(name) if mean is None else mean
        mean += last.counts * step * (value - mean)
        slot.keep(**{name: mean})
        return mean

    low, high = symptoms.ONE_OFF_USED
    after_first, claimed = (last.used > low) & (last.used < high), slot.sent & ~last.own
    one_off = slot.recall("one_off") * where(was_blocked, symptoms.ONE_OFF_KEPT_WHEN_BLOCKED, 1)
    step = slot.constant(symptoms.ONE_OFF_STEP)
    one_off = average("one_off", step, slot.idle & after_first, one_off)
    is_telling = after_first & (slot.idle | slot.success)
    fleeting = average("fleeting", is_telling * symptoms.FLEETING_STEP, slot.idle)
    hit, (fewest, most) = slot.recall("hit"), symptoms.LONE_HITS
    lasting = average("lasting", slot.constant(symptoms.LASTING_STEP), minimum(hit / fewest, 1))
    hit = average("hit", ~claimed * last.used * symptoms.HIT_STEP, slot.collided, hit)
    loss = average("loss", slot.sent * symptoms.LOSS_STEP, slot.no_ack)
    claim_loss = slot.recall("claim_loss")
    claim_loss -= last.counts * symptoms.CLAIM_LOSS_FADE * claim_loss
    claim_loss = average("claim_loss", claimed * symptoms.CLAIM_LOSS_STEP, slot.no_ack, claim_loss)
    step = (~slot.sent & ~last.own) * _vacancy(last.used) * symptoms.QUIET_STEP
    quiet = average("quiet", step, slot.idle, slot.recall("quiet", first=1))

    doubt = _across(vacant, symptoms.DOUBTED_VACANCY)
    doubt *= _across(claim_loss, symptoms.DOUBTED_CLAIM_LOSS)
    doubt *= _across(lasting, symptoms.DOUBTED_LASTING)
    evidence = hit * one_off * (fleeting + symptoms.FLEETING_OFFSET) ** 2
    return _Symptoms(
        doubt * minimum(symptoms.DOUBT_PER_LOSS * loss, symptoms.MOST_DOUBT),
        symptoms.RANDOM_ACCESS_SCALE * evidence - symptoms.RANDOM_ACCESS_FROM,
        clip(minimum(hit - fewest, most - hit) / symptoms.LONE_HITS_EDGE, 0, 1) * lasting,
        symptoms.CROWDED_BELOW - quiet,
    )


def _across(value: Tensor, span: tuple[float, float]) -> Tensor:
    low, high = span
    return clip((value - low) / (high - low), 0, 1)


def _fair_share(
    slot: Slot, settings: ScheduleSettings, last: _Phase, signs: _Symptoms
) -> tuple[Tensor, Tensor]:
    """`FairShare`: the rate after `update`, and after `make_up_for_slip`."""
    log_interval = slot.recall("log_interval", first=math.log(settings.first_interval))
    above, doubt = log_interval - share.PIVOT, signs.doubt
    weight = maximum(1 - share.COLLISION_SLOPE * above, share.COLLISION_FLOOR)
    scheduled = settings.spare * maximum(1 - share.SPARE_SLOPE * above, share.SPARE_FLOOR)
    scheduled += share.SPARE_FOR_A_LONE_NEIGHBOUR * signs.lone_neighbour
    scheduled += slot.collided * share.COLLISION_WEIGHT * weight * (1 - last.used)
    scheduled -= slot.idle * _vacancy(last.used) * (1 - doubt)
    slope_below = share.OPEN_SLOPE_BELOW + share.OPEN_SLOPE_PER_DOUBT * doubt
    opened = share.OPEN_SHARE - where(above < 0, slope_below, share.OPEN_SLOPE) * above
    opened += slot.collided * share.OPEN_PER_COLLISION - slot.idle * (1 - doubt / 2)
    openness = clip(signs.random_access + share.OPEN_PER_DOUBT * doubt, 0, 1)
    step = settings.gain * (scheduled + openness * (opened - scheduled))
    log_interval = clip(log_interval + last.counts * step, 0, share.MAX_LOG_INTERVAL)
    updated = exp(-log_interval)
    log_interval = maximum(log_interval - last.slipped * share.SLIP_OVERSHOOT, 0)
    slot.keep(log_interval=log_interval)
    return updated, exp(-log_interval)


def _vacancy(used: Tensor) -> Tensor:
    return maximum(1 - phases.USED_DISCOUNT * used, 0)


def _credit(slot: Slot, last: _Phase, rate: Tensor, fair_share: Tensor) -> Tensor:
    """`ScheduleFormulation._earn_credit`."""
    step = formulation.CREDIT_STEP_AT_ONE_PHASE / fair_share**2
    step = clip(step, formulation.CREDIT_STEP, formulation.FASTEST_CREDIT_STEP)
    credit = slot.recall("credit") + last.counts * step * (rate * slot.had_frame - slot.ack)
    credit = clip(credit, -formulation.MAX_CREDIT, formulation.MAX_CREDIT)
    slot.keep(credit=credit)
    return credit


def _chances(
    fair_share: Tensor, shortfall: Tensor, owned: Tensor, wait: Tensor, vacancies: Tensor
) -> tuple[Tensor, Tensor]:
    """`ScheduleFormulation._chance_of_turn`: in a phase of the node's own, and in another."""
    lateness = formulation.SPREAD * (minimum(wait, formulation.OVERDUE) - 1)
    surplus = -shortfall - formulation.KEPT_SURPLUS - formulation.KEPT_FRACTION * fair_share
    keep = 1 - formulation.YIELD_RATE * surplus * (1 - lateness) / maximum(owned, 1)
    wanted = clip(shortfall - formulation.IGNORED_SHORTFALL, 0, fair_share) * (1 + lateness)
    overdue = clip(wait - formulation.OVERDUE, 0, formulation.OVERDUE)
    wanted += (fair_share > formulation.SEVERAL) * formulation.OVERDUE_SHORTFALL * overdue
    return keep, formulation.CLAIM_RATE * wanted / (vacancies + formulation.VACANCY_PRIOR)
