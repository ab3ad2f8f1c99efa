"""The reference of all settings, made from the model."""

import json
import typing
from collections.abc import Iterator
from typing import NamedTuple

from pydantic.fields import FieldInfo

from kiss_lab.settings.keys import all_fields
from kiss_lab.settings.model import Group
from kiss_lab.settings.nested import flattened
from node_agent.settings.presets import DEFAULT_PRESET, PRESETS

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}

_INTRODUCTION = f"""\
# Settings

`kiss settings --markdown` writes this page from the settings model.

A setting can come from six sources, and each overrides those before it:

1. the defaults below, which are the paper's;
2. the preset (a named set of settings), which is `{DEFAULT_PRESET}` unless you name another;
3. for a policy in a file, the formulation and the settings that it was trained with;
4. a TOML file: the scenario of `kiss run`, or a daemon's `--config`;
5. the environment, with `__` for a dot: `KISS_LEARNER__BATCH_SIZE=64`;
6. flags, then `--set learner.batch_size=64`.

A [group](scenarios.md)'s own settings override all of these for its nodes.
An unknown key is an error, in the environment too. A setting that cannot have an effect, such as
`learner.gamma` when no node learns, gets a warning that says why. A policy or formulation of your
own may read any setting, so for those the warning covers only unread `options`.

The `settings.toml` in a run folder lists every value, and running it as a scenario repeats that
run. Only the values that differ from its preset and its kind of traffic count as your choices. So
`kiss run OLD/settings.toml --preset paper` takes the new preset and keeps what you had changed.

| Setting | Default | Presets | Range | Meaning |
|---|---|---|---|---|
"""


class Entry(NamedTuple):
    key: str
    default: str
    presets: str
    range: str
    meaning: str


def entries() -> Iterator[Entry]:
    group_fields = {f"groups.N.{name}": field for name, field in Group.model_fields.items()}
    for key, field in (all_fields() | group_fields).items():
        if key == "groups":
            continue
        changes = [
            f"{name} {json.dumps(value)}"
            for name, preset in PRESETS.items()
            if (value := flattened(preset).get(key)) is not None
        ]
        default = field.get_default(call_default_factory=True)
        yield Entry(
            key,
            "unset" if default is None else json.dumps(default),
            ", ".join(changes),
            _range(field),
            " ".join((field.description or "").split()),
        )


def markdown() -> str:
    rows = (
        "| " + " | ".join(cell.replace("|", "\\|") for cell in (f"`{key}`", *rest)) + " |\n"
        for key, *rest in entries()
    )
    return _INTRODUCTION + "".join(rows)


def _range(field: FieldInfo) -> str:
    if typing.get_origin(field.annotation) is typing.Literal:
        return ", ".join(map(str, typing.get_args(field.annotation)))
    return ", ".join(
        f"{sign} {getattr(rule, name):,}".removesuffix(".0")
        for rule in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(rule, name)
    )
