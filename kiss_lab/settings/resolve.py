"""From what the user gave to checked settings: defaults, then the preset, then the user's."""

import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kiss_lab.settings.keys import explain
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import Layer, differences, merge
from node_agent.conditions import OBSERVERS
from node_agent.settings.presets import DEFAULT_PRESET, PRESETS
from node_agent.settings.robust import MAX_CYCLE, MIN_CYCLE


def resolve(given: Layer) -> Settings:
    preset = PRESETS.get(str(given.get("preset", DEFAULT_PRESET)).strip().lower(), {})
    try:
        return Settings.model_validate(merge(preset, _trained_with(given.get("policy")), given))
    except ValidationError as error:
        raise explain(error) from None


def changed_pacing(settings: Settings) -> list[str]:
    """A warning, if a policy in a file was made under other pacing than it now gets."""
    trained = _trained_with(settings.policy).get("mac", {}).get("pacing", {})
    changed = differences(trained, settings.effective_mac.pacing.model_dump())
    made_with = ", ".join(f"mac.pacing.{key}={json.dumps(value)}" for key, value in changed.items())
    name = Path(settings.policy).name
    return [f"{name} was made with {made_with}, so its inputs now differ"] if changed else []


def unfit_cycle(settings: Settings) -> list[str]:
    """A warning, if periodic frames come at another phase of the node's cycle each time."""
    name, period = settings.formulation_name, settings.traffic.period
    follows = settings.policy_kind in (None, *OBSERVERS, "robust", "schedule-table")
    is_periodic = settings.traffic.kind == "periodic" and not settings.application.has_port
    if not (is_periodic and period and follows and name in ("robust", "schedule")):
        return []

    def fits(cycle: int) -> bool:
        return cycle % period == 0 or period % cycle == 0

    cycle = getattr(settings, name).cycle
    if fits(cycle):
        return []
    best = min(
        filter(fits, range(MIN_CYCLE, MAX_CYCLE + 1)),
        key=lambda other: abs(other - period),
        default=None,
    )
    remedy = f"set {name}.cycle={best}" if best else "choose a period that the cycle divides"
    return [
        f"{name}.cycle ({cycle}) does not fit traffic.period ({period}), so each frame comes at "
        f"another phase; {remedy}"
    ]


def _trained_with(policy: Any) -> Layer:
    """A policy in a file brings the formulation and the rules that shaped its observations."""
    path = Path(policy if isinstance(policy, str) else "")
    if path.suffix.lower() == ".onnx":
        from node_agent.exported.runtime import ExportedNetwork

        return ExportedNetwork(path).description.node_rules
    if path.suffix.lower() == ".json":
        from node_agent.policies.table import node_rules

        return node_rules(path)
    return {}
