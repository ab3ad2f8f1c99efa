"""From a stored settings.toml, which spells out every setting, back to what its user chose.

Read as it stands, such a file would outrank any new preset, traffic or policy file.
"""

from contextlib import suppress

from kiss_base.errors import InputError
from kiss_lab.settings.model import Group
from kiss_lab.settings.nested import Layer, differences, flattened, merge
from kiss_lab.settings.resolve import resolve
from node_agent.settings.presets import DEFAULT_PRESET, PRESETS

# A stored file has over 50 settings in these tables. A scenario written by hand has a few.
_SPELT_OUT = ("mac", "reward", "network", "learner")
_LEAST_SPELT_OUT = 40


def is_stored(layer: Layer) -> bool:
    tables = {name: layer[name] for name in _SPELT_OUT if name in layer}
    return len(flattened(tables)) >= _LEAST_SPELT_OUT


def chosen(stored: Layer) -> Layer:
    """A short layer that gives the same run as `stored`."""
    stored = _without_true_node_count(stored)
    # TOML cannot write that the formulation is unset, and a preset must not fill that gap.
    common = {"formulation": None} | {key: stored[key] for key in stored if key != "groups"}
    # A node's own file does not name its preset, so take the one that explains the most.
    presets = [common["preset"]] if "preset" in common else [DEFAULT_PRESET, *PRESETS]
    candidates = (_changes(common | {"preset": preset}, {}) for preset in presets)
    short = min(candidates, key=lambda layer: len(flattened(layer)))
    policy = PRESETS.get(str(short.get("preset")), {}).get("policy", "kiss")
    for key, default in (("preset", DEFAULT_PRESET), ("policy", policy)):
        if short.get(key) == default:
            del short[key]
    if short.get("traffic") == {"kind": "saturated"}:
        del short["traffic"]
    groups = stored.get("groups", [])
    if not (isinstance(groups, list) and all(isinstance(group, dict) for group in groups)):
        return short | {"groups": groups}  # for the model to refuse
    # What a stored group leaves out, it takes from the common tables, whatever its own preset.
    inherited = {name: common[name] for name in _SPELT_OUT if name in common}
    groups = [
        _changes(merge(inherited, group), short)
        | {key: value for key, value in group.items() if key in Group.model_fields}
        for group in groups
    ]
    return short | {"groups": groups} if groups else short


def _without_true_node_count(stored: Layer) -> Layer:
    """A run stores the count that it gave to a user's baseline. A new run gives its own."""

    def without(layer: Layer) -> Layer:
        return {key: value for key, value in layer.items() if (key, value) != ("node_count", total)}

    with suppress(AttributeError, TypeError):  # such groups are for the model to refuse
        groups = stored.get("groups", [])
        total = sum(group.get("nodes", 1) for group in groups) or stored.get("nodes")
        return without(stored) | ({"groups": [*map(without, groups)]} if groups else {})
    return stored


def _changes(layer: Layer, below: Layer) -> Layer:
    """The names in `layer` that stand for other settings, and its departures from those."""
    names: Layer = {key: layer[key] for key in ("preset", "policy") if key in layer}
    traffic = layer.get("traffic")
    if isinstance(traffic, dict) and "kind" in traffic:
        names["traffic"] = {"kind": traffic["kind"]}
        if traffic["kind"] == "csv" and "file" in traffic:
            names["traffic"]["file"] = traffic["file"]
    # The policy's file may be gone, which is no fault if a flag names another.
    for policy in ({}, {"policy": "kiss"}):
        with suppress(InputError):
            implied = resolve(merge(below, names, policy)).model_dump(mode="json")
            return merge(differences(layer, implied), names)
    return layer  # whatever is wrong with it is reported when the run is planned
