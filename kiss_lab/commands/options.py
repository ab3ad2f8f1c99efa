"""Options that several commands share. Where one is a setting, its help comes from the model."""

import typing
from pathlib import Path
from typing import Annotated, Any

import typer

from kiss_lab.settings.keys import all_fields
from node_agent.settings.plugins import POLICIES
from node_agent.settings.presets import PRESETS


def setting(key: str, metavar: str, choices: typing.Iterable[str] = ()) -> Any:
    """The flag for a setting. Its default is None, so that lower layers show through."""
    field = all_fields()[key]
    if typing.get_origin(field.annotation) is typing.Literal:
        choices = typing.get_args(field.annotation)
    notes = [field.description or ""]
    if choices:
        notes.append(f"Names: {', '.join(choices)}.")
    if field.default is not None:
        notes.append(f"Default: {field.default}.")
    return typer.Option(help=" ".join(notes), metavar=metavar, show_default=False)


Nodes = Annotated[int | None, setting("nodes", "N")]
Slots = Annotated[int | None, setting("slots", "S")]
Seed = Annotated[int | None, setting("seed", "K")]
SlotMs = Annotated[float | None, setting("emulator.slot_ms", "MS")]
PolicyName = Annotated[str | None, setting("policy", "NAME", POLICIES.built_in)]
Preset = Annotated[str | None, setting("preset", "NAME", PRESETS)]
TrafficKind = Annotated[str | None, setting("traffic.kind", "KIND")]
Engine = Annotated[str | None, setting("engine", "NAME")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any setting that `kiss settings` lists."),
]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow an address that other hosts reach, with no keys.")
]
SourceNode = Annotated[
    str | None,
    typer.Option("--node", metavar="ID", help="Which node of a run. Default: its first KISS node."),
]
# The process that started this one, and that it must not outlive.
Launcher = Annotated[int | None, typer.Option(hidden=True)]
