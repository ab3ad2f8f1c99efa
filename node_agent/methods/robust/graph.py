"""The scheduler and the predictor as arithmetic, from which the ONNX graph and the C are made.

Each function follows the method that it names, and tests hold them together slot by slot.
"""

import math

import numpy as np

from node_agent.exported.arithmetic import Tensor, clip, concat, exp, log, maximum, where
from node_agent.exported.learner import FrozenLearner
from node_agent.exported.slot import LARGEST_COUNT, Slot
from node_agent.methods.robust.scheduler import LEAST_SHARE, LOG_SCALE, MIDDLE_CYCLE
from node_agent.methods.robust.weights import (
    AVERAGES,
    CELLS,
    PHASE_CELLS,
    RESULTS,
    REVIEW_SLOTS,
    TERMS,
    UNUSED,
    Weights,
)
from node_agent.settings import NodeSettings
from node_agent.types import ACK, COLLISION, NO_ACK, SUCCESS

_SURE = 30  # log-odds beyond which float32 cannot tell a chance from 1


def remember(slot: Slot, weights: Weights, cycle: int, counts: Tensor) -> None:
    """`Scheduler.remember`. A slot that does not count is as one that was missed."""
    _declare(slot, cycle)
    places = _row(slot, slot.recall("phase"), PHASE_CELLS)
    with slot.when(counts):
        cells = slot.recall_at(places, "phases")
        result = SUCCESS * slot.success + COLLISION * slot.collision + ACK * slot.ack
        result += NO_ACK * slot.no_ack
        share = where(slot.sent, cells.take(0), cells.take(1))
        slot.keep_at(result, expected=slot.recall_at(result, "expected") + share)
        slot.keep_at(result, surprising=slot.recall_at(result, "surprising") + (1 - share))
        row = _row(slot, where(slot.idle & ~slot.had_frame, UNUSED, result), CELLS)
        kept = slot.constant(weights.kept.ravel(), "kept").take(row)
        added = slot.constant(weights.added.ravel(), "added").take(row)
        moved = kept * concat(cells, slot.recall("recent")) + added
        after = moved.part(0, PHASE_CELLS)
        slot.keep_at(places, phases=after)
        slot.keep(recent=moved.part(PHASE_CELLS, CELLS), sums=slot.recall("sums") + (after - cells))
        slot.keep(empty=slot.recall("empty") + ~slot.had_frame, slots=slot.recall("slots") + 1)

    # Rounding would make running sums drift, so each cycle also adds its cells up afresh.
    phase = (slot.recall("phase") + 1) % cycle
    slot.keep(phase=phase, fresh=slot.recall("fresh") + slot.recall_at(places, "phases"))
    with slot.when(phase == 0):
        slot.keep(sums=slot.recall("fresh"), fresh=0)

    is_due = slot.recall("slots") == REVIEW_SLOTS
    with slot.when(is_due):
        _review(slot, weights, cycle)
    with slot.when(is_due | ~slot.recall("has_gains")):
        _set_gains(slot, weights, cycle)
    _set_chance(slot)


def _declare(slot: Slot, cycle: int) -> None:
    sizes = {"phases": cycle * PHASE_CELLS, "recent": CELLS - PHASE_CELLS, "gains": 2 * TERMS}
    sizes |= {"sums": PHASE_CELLS, "fresh": PHASE_CELLS, "averages": AVERAGES}
    for name, size in (sizes | {"expected": RESULTS, "surprising": RESULTS}).items():
        slot.declare(name, size=size)
    slot.declare("phase", most=cycle)
    slot.declare("slots", most=REVIEW_SLOTS)  # since the last review, as is `empty`
    slot.declare("empty", most=REVIEW_SLOTS)
    slot.declare("reviews", most=LARGEST_COUNT)
    slot.declare("has_gains", most=1)
    slot.declare("youth", first=1)


def _row(slot: Slot, number: Tensor, width: int) -> Tensor:
    """The places of one row's cells in a flattened table."""
    return number * width + slot.constant(range(width))


def _review(slot: Slot, weights: Weights, cycle: int) -> None:
    rates = REVIEW_SLOTS / (REVIEW_SLOTS + cycle * weights.span.astype(float))
    expected, surprising, empty = map(slot.recall, ("expected", "surprising", "empty"))
    totals = concat(expected, surprising, expected.take(ACK) + surprising.take(ACK), empty, empty)
    reviews, averages = slot.recall("reviews") + 1, slot.recall("averages")
    steps = maximum(slot.constant(rates[:-1], "rates"), 1 / reviews)
    slot.keep(averages=averages + steps * (totals / REVIEW_SLOTS - averages), reviews=reviews)
    slot.keep(youth=slot.recall("youth") * (1 - rates[-1]))
    slot.keep(expected=0, surprising=0, empty=0, slots=0)


def _set_gains(slot: Slot, weights: Weights, cycle: int) -> None:
    shares = concat(slot.recall("averages"), slot.recall("sums") / cycle)
    scaled = log((shares + LEAST_SHARE) / (1 - shares + LEAST_SHARE)) / LOG_SCALE + 1
    inputs = concat(scaled, slot.recall("youth"), math.log(cycle / MIDDLE_CYCLE), 1)
    units = maximum(slot.constant(weights.hidden, "hidden") @ inputs, 0)
    output = slot.constant(np.concatenate(weights.output), "output")
    slot.keep(gains=output @ concat(units, 1), has_gains=1)
    last = slot.constant([TERMS - 1, 2 * TERMS - 1])
    direct = slot.constant(weights.direct, "direct") @ inputs
    slot.keep_at(last, gains=slot.recall_at(last, "gains") + direct)


def _set_chance(slot: Slot) -> None:
    """`Scheduler.mine`, and `log_odds` as a probability."""
    places = _row(slot, slot.recall("phase"), PHASE_CELLS)
    cells, gains = slot.recall_at(places, "phases"), slot.recall("gains")
    terms, mine = concat(cells, slot.recall("recent"), 1), cells.take(0)
    keep, claim = ((gains.part(start, start + TERMS) * terms).sum() for start in (0, TERMS))
    log_odds = clip(claim + mine * (keep - claim), -_SURE, _SURE)
    slot.keep(mine=mine, chance=1 / (1 + exp(-log_odds)))


def has_turn(slot: Slot) -> Tensor:
    return slot.has_frame & (slot.uniform("scheduler") < slot.recall("chance"))


def witness(slot: Slot, settings: NodeSettings) -> Tensor:
    """`Predictor.witness`, but for its learning."""
    spoilt = slot.collided | (slot.recall("suspects") & slot.success)
    unknown = slot.missed | (slot.no_ack & (slot.recall("mine") <= 1 / 2))
    slot.keep(spoilt=where(unknown, 0, 2 * spoilt - 1), unknown=unknown)
    slot.keep(witnessed=slot.recall("witnessed", most=settings.robust.usual_slots) + ~slot.missed)
    usual, span = slot.recall("usual", first=1), maximum(slot.recall("witnessed"), 1)
    slot.keep(usual=usual + (slot.recall("clear", first=1) - usual) / span)
    return slot.recall("passing") & spoilt


def passes_over(slot: Slot, settings: NodeSettings, learner: FrozenLearner) -> Tensor:
    """`Predictor.passes_over`."""
    sending = learner.q_values([slot.recall("spoilt"), slot.recall("unknown")]).take(0)
    clear = clip((1 + sending) / 2, 0, 1)
    suspects = clear < settings.robust.threshold * slot.recall("usual")
    passing = suspects & ~learner.explores()
    slot.keep(clear=clear, suspects=suspects, passing=passing)
    return passing
