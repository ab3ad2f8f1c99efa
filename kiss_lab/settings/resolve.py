"""From what the user gave to checked settings: defaults, then the preset, then the user's."""

import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kiss_lab.settings.keys import explain
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import Layer, differences, merge
from node_agent.settings.presets import DEFAULT_PRESET, PRESETS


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
