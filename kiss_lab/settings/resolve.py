"""From what the user gave to checked settings: defaults, then the preset, then the user's."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kiss_base.logs import log
from kiss_lab.settings.keys import explain
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import Layer, differences, merge
from node_agent.presets import DEFAULT_PRESET, PRESETS


def resolve(given: Layer) -> Settings:
    preset = PRESETS.get(str(given.get("preset", DEFAULT_PRESET)).strip().lower(), {})
    try:
        return Settings.model_validate(merge(preset, _trained_with(given.get("policy")), given))
    except ValidationError as error:
        raise explain(error) from None


def warn_of_changed_pacing(settings: Settings) -> None:
    trained = _trained_with(settings.policy).get("mac", {}).get("pacing", {})
    if changed := differences(trained, settings.mac.pacing.model_dump()):
        made_with = ", ".join(f"mac.pacing.{key} = {value}" for key, value in changed.items())
        log.warning(
            f"{Path(settings.policy).name} was made with {made_with}, "
            "so its inputs now mean something else"
        )


def _trained_with(policy: Any) -> Layer:
    """A policy in a file brings the rules that shaped its observations."""
    path = Path(policy if isinstance(policy, str) else "")
    if path.suffix.lower() == ".onnx":
        from node_agent.exported.runtime import ExportedNetwork

        return ExportedNetwork(path).node_rules
    if path.suffix.lower() == ".json":
        from node_agent.policies.table import node_rules

        return node_rules(path)
    return {}
