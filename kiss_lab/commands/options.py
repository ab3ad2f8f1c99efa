"""Options that several commands share. Where one is a setting, its help comes from the model."""

import typing
from pathlib import Path
from typing import Annotated, Any

import typer

from kiss_lab.settings.keys import all_fields
from node_agent.settings.plugins import POLICIES
from node_agent.settings.presets import PRESETS

TRANSFER_TIMEOUT_S = 120.0
_SETTING_OF_FLAG = {name: name for name in ("nodes", "slots", "seed", "policy", "preset", "engine")}
_SETTING_OF_FLAG |= {
    "traffic": "traffic.kind",
    "slot_ms": "emulator.slot_ms",
    "app": "application.bind",
    "tun": "application.tun",
    "tnc": "application.tnc",
    "agent_pcap": "application.pcap",
    "link_key": "application.link_key",
}


def as_settings(context: typer.Context) -> dict[str, Any]:
    """Those of a command's flags that stand for settings, by the setting's key."""
    return {key: context.params.get(flag) for flag, key in _SETTING_OF_FLAG.items()}


def setting(key: str, metavar: str, choices: typing.Iterable[str] = (), flag: str = "") -> Any:
    """The flag for a setting. Its default is None, so that lower layers show through."""
    field = all_fields()[key]
    if typing.get_origin(field.annotation) is typing.Literal:
        choices = typing.get_args(field.annotation)
    notes = [field.description or ""]
    if choices:
        notes.append(f"Choices include {', '.join(choices)}.")
    if field.default is not None:
        notes.append(f"Default: {field.default}.")
    names = [flag] if flag else []
    return typer.Option(*names, help=" ".join(notes), metavar=metavar, show_default=False)


Scenario = Annotated[
    str | None,
    typer.Argument(
        metavar="[SCENARIO]", help="A TOML file of settings, or a name that `kiss scenarios` lists."
    ),
]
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
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change any setting that `kiss settings` lists."
    ),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Read settings from a TOML file.")
]
RunFolder = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Save the run in this new or empty folder. Default: runs/TIME."
    ),
]
LocalAgent = Annotated[
    str, typer.Option(metavar="ENDPOINT", help="Use the agent that was started with this --app.")
]
TransferTimeout = Annotated[
    float, typer.Option(metavar="SECONDS", help="Give up after this long with no progress.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Accept other hosts although there are no keys.")
]
SourceNode = Annotated[
    str | None,
    typer.Option(
        "--node", metavar="ID", help="Use this node of a run. Default: the first learner."
    ),
]
# The process that started this one, and that it must not outlive.
Launcher = Annotated[int | None, typer.Option(hidden=True)]
