"""Which changes of settings a node can go on through."""

from operator import attrgetter
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.checkpoint.file import Checkpoint
from node_agent.settings.plugins import LEARNERS, POLICIES
from node_agent.station import Station

_FIRST_VALUES = (
    "learner.epsilon",
    "learner.initial_std_ratio",
    "learner.initial_std_floor",
    "mac.pacing.first_interval",
    "schedule.first_interval",
    "dlma.epsilon",
)

_Pairs = dict[str, tuple[object, object]]  # a setting as it was saved, and as it is now


def resume(station: Station, checkpoint: Checkpoint, path: Path) -> None:
    """Put a checkpoint, read from `path`, into a station that it fits."""
    saved, wanted = checkpoint.settings, station.settings

    def pairs(*keys: str) -> _Pairs:
        return {key: (attrgetter(key)(saved), attrgetter(key)(wanted)) for key in keys}

    # These decide what the features mean, so what was learned from them would mislead.
    named = saved.formulation or wanted.formulation
    meaning = {} if named else pairs("mac.pacing.enabled")
    meaning["formulation"] = saved.formulation_name, wanted.formulation_name
    meaning["features"] = ", ".join(checkpoint.features), ", ".join(station.observer.features)
    if saved.formulation_name == "paced":
        meaning |= pairs("mac.pacing.scale")

    must_match = {"id": (checkpoint.node_id, station.node_id), **pairs("policy", "traffic.kind")}
    if saved.policy == "robust":
        must_match |= pairs("robust.cycle")
    if saved.policy in LEARNERS:
        must_match |= meaning | pairs(*(f"network.{key}" for key, _ in saved.network))
    for key, old, new in _changes(must_match):
        raise InputError(
            f"{path} was saved with {key} = {old}, not {new}; "
            "use the same settings or another --state-dir"
        )
    try:
        station.restore(checkpoint.state)
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be resumed: {error}") from None

    if saved.policy not in POLICIES.built_in:
        for key, old, new in _changes(meaning)[:1]:
            log.warning(f"{key} was {old} and is now {new}, so the observation changes meaning")
    for key, _, _ in _changes(pairs(*_FIRST_VALUES)):
        log.warning(f"{key} has no effect: it is a first value, and {path} was resumed")


def _changes(pairs: _Pairs) -> list[tuple[str, object, object]]:
    return [(key, old, new) for key, (old, new) in pairs.items() if old != new]
