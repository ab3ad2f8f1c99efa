"""A test of a policy or a formulation. It checks the contract, not how well the node does."""

import math
import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from kiss_base.plugins import class_name
from kiss_base.seeds import random_stream
from node_agent.checkpoint import read_checkpoint, save_checkpoint
from node_agent.formulations.base import Formulation
from node_agent.policies.base import Policy
from node_agent.settings import NodeSettings
from node_agent.settings.options import unread_option_warnings
from node_agent.settings.plugins import FORMULATIONS, POLICIES
from node_agent.station import Station
from node_agent.traffic.settings import TrafficSettings
from node_agent.types import Action, Observation
from slot_protocol import Result
from slot_protocol.messages import MAX_LANES

_SLOTS = 600
_NODE_COUNT = 10  # for a baseline that is told one
_SAVED_AT = (0, 37, 251, 458)
_PHASE_SLOTS = 40
_DELAY = 7
_CHANGING_DELAYS = (MAX_LANES - 1, 1, 0, _DELAY)
# The chances that no, one or several rivals send, or that the node misses the slot.
_PHASES = (
    (0.35, 0.35, 0.25, 0.05),
    (1, 0, 0, 0),
    (0.35, 0.35, 0.3, 0),
    (0, 0, 1, 0),
    (0.2, 0.6, 0, 0.2),
)
_IF_SENSING = (Result.IDLE, Result.SUCCESS, Result.COLLISION, Result.MISSED)
_IF_SENDING = (Result.ACK, Result.NO_ACK, Result.NO_ACK, Result.MISSED)


class ConformanceError(AssertionError):
    """A policy or a formulation broke a rule of its interface."""


class _RandomPolicy(Policy):
    """Drives a formulation. It reads no feature, so only the formulation can be at fault."""

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return Action.TX if self.rng.random() < 0.3 else Action.SENSE


class _Trial:
    """A station on a scripted channel."""

    def __init__(self, settings: NodeSettings, delay: int = 0, seed: int = 1) -> None:
        told = settings.model_copy(update={"node_count": settings.node_count or _NODE_COUNT})
        self.station = Station("0", seed, told)
        self.station.expect_delay(delay)
        rng = random_stream(seed, "channel", "script")
        self._script = [
            int(rng.choice(4, p=_PHASES[slot // _PHASE_SLOTS % len(_PHASES)]))
            for slot in range(_SLOTS)
        ]

    def play(self, slot: int, *, train: bool = True) -> list[float]:
        """The action, reward, urgency and features: all that must come out the same again."""
        station, policy = self.station, self.station.policy
        transmit = station.act(slot + station.delay).transmit
        sent = station.earlier_acts(slot)[0].transmit if station.delay else transmit
        result = (_IF_SENDING if sent else _IF_SENSING)[self._script[slot]]
        station.apply_feedback(result, b"" if result is Result.SUCCESS else None)
        step = station.observer.last_step()
        urgency = step.observation.urgency
        _require(math.isfinite(urgency), f"urgency is {urgency!r}, not a finite number")
        owed = policy.owed_updates
        _require(isinstance(owed, int) and owed >= 0, f"owed_updates is {owed!r}, not a count")
        if owed and train:
            station.train(owed)
            _require(policy.owed_updates == 0, "train() must leave owed_updates to the node")
        return [transmit, step.reward, urgency, *step.observation.features]

    def play_from(self, first: int) -> list[list[float]]:
        return [self.play(slot) for slot in range(first, _SLOTS)]


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ConformanceError(rule)


def _acts(settings: NodeSettings, delay: int = 0) -> None:
    sparse = settings.model_copy(update={"traffic": TrafficSettings(kind="low", rate=0.1)})
    _Trial(settings, delay).play_from(0)
    _Trial(sparse, delay).play_from(0)


def _repeats(settings: NodeSettings) -> None:
    _require(
        _Trial(settings).play_from(0) == _Trial(settings).play_from(0),
        "the same seed gave another run; draw from self.rng alone, and keep all state on self",
    )


def _stands_alone(settings: NodeSettings) -> None:
    alone = _Trial(settings).play_from(0)
    watched, neighbour = _Trial(settings), _Trial(settings, seed=2)
    for slot in range(_SLOTS):
        neighbour.play(slot)
        _require(
            watched.play(slot) == alone[slot],
            "a second node changed the first one's run; keep no state in a class or module",
        )


def _resumes(settings: NodeSettings, delay: int = 0) -> None:
    original, slots = _Trial(settings, delay), []
    with tempfile.TemporaryDirectory(prefix="kiss-") as folder:
        for slot in range(_SLOTS):
            if slot in _SAVED_AT:
                save_checkpoint(original.station, Path(folder, str(slot)))
            slots.append(original.play(slot))
        _require(slots == _Trial(settings, delay).play_from(0), "save() changed the later slots")
        for slot in _SAVED_AT:
            resumed = _Trial(settings)
            try:
                resumed.station.restore(read_checkpoint(Path(folder, str(slot))).state)
            except InputError as error:
                raise ConformanceError(f"restore() failed: {error}") from error
            _require(
                resumed.play_from(slot) == slots[slot:],
                f"restored at slot {slot}, it went on differently; save() must return all that "
                "changes, as numpy arrays and JSON values under string keys",
            )


def _follows_the_delay(settings: NodeSettings) -> None:
    trial = _Trial(settings)
    for slot in range(_SLOTS):
        delay = _CHANGING_DELAYS[slot * len(_CHANGING_DELAYS) // _SLOTS]
        trial.station.expect_delay(delay)
        told = trial.station.policy.feedback_delay
        _require(told == delay, "expect_delay() must call that of its base class")
        trial.play(slot)


def _trains_late(settings: NodeSettings) -> None:
    trial = _Trial(settings)
    for slot in range(_SLOTS):
        trial.play(slot, train=slot % 50 == 49)
        if slot % 200 == 130:
            trial.station.skip_updates(trial.station.policy.owed_updates)


_Checks = dict[str, Callable[[NodeSettings], None]]
_POLICY_CHECKS: _Checks = {
    "acts after every kind of feedback, with a full buffer and an empty one": _acts,
    "repeats itself from the same seed": _repeats,
    "shares nothing with another node": _stands_alone,
    "goes on exactly from a checkpoint": _resumes,
    "copes when training is late or skipped, as in real time": _trains_late,
}
_LATE_CHECKS: _Checks = {
    "acts while results are on their way": partial(_acts, delay=_DELAY),
    "goes on exactly from a checkpoint with results on their way": partial(_resumes, delay=_DELAY),
    "copes when the delay of feedback changes": _follows_the_delay,
}
_FORMULATION_CHECKS: _Checks = {
    "gives finite features and rewards after every kind of feedback": _acts,
    "gives the same features and rewards from the same seed": _repeats,
    "gives the same features and rewards beside another node": _stands_alone,
    "gives the same features and rewards after a checkpoint": _resumes,
}


def plugin_kind(name: str) -> str:
    """Whether the name is of a "policy" or of a "formulation"."""
    try:
        found = POLICIES.load(POLICIES.canonical(name))
    except InputError:
        with suppress(InputError):
            FORMULATIONS.load(FORMULATIONS.canonical(name))
            return "formulation"
        raise
    return "formulation" if issubclass(found, Formulation) else "policy"


def _named(given: object) -> str:
    if isinstance(given, type):
        return class_name(given, __name__, POLICIES, FORMULATIONS)
    if isinstance(given, str | os.PathLike):
        return os.fsdecode(given)
    if isinstance(given, Policy | Formulation):
        raise InputError(f"each trial makes its own; pass the class {type(given).__name__}")
    raise InputError(f"{given!r:.60} is not a class, a name or a path")


def check_policy(
    name: str | type | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> list[str]:
    """Raise ConformanceError at the first broken rule, or return the rules that were checked.

    `name` is a policy or a formulation, or its class. `settings` are a node's, such as
    `{"options": {"step": 0.1}}`. If they give a formulation, it is checked before the policy.
    """
    name, given = _named(name), dict(settings or {})
    kind = plugin_kind(name)
    given |= {key: _named(given[key]) for key in ("policy", "formulation") if given.get(key)}
    checked = NodeSettings.model_validate(given | {kind: name})
    driven = checked.model_copy(update={"policy": f"{__name__}:{_RandomPolicy.__name__}"})
    rules = _check(checked.formulation, driven, _FORMULATION_CHECKS) if checked.formulation else []
    if kind == "policy":
        rules += _check(name, checked, _POLICY_CHECKS)
        if POLICIES.load(checked.policy, Policy).takes_late_feedback:
            rules += _check(name, checked, _LATE_CHECKS)
    trial = _Trial(checked if kind == "policy" else driven)
    trial.play_from(0)
    for warning in unread_option_warnings(checked.options, trial.station.options.asked):
        log.warning(warning)
    return rules


def _check(name: str, settings: NodeSettings, checks: _Checks) -> list[str]:
    for rule, check in checks.items():
        try:
            check(settings)
        except InputError:
            raise
        except (ConformanceError, RunError) as error:
            raise ConformanceError(f"{name} fails {rule!r}: {error}") from error
        except Exception as error:  # what a user's class returns can break anything
            raise ConformanceError(f"{name} fails {rule!r}: {describe_exception(error)}") from error
    return list(checks)
