"""What the daemons share: their settings, and one process's flags for keys and monitoring."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from channel_emulator.media.doubts import doubts
from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.monitoring import MetricsAddress
from kiss_lab.settings.effects import describe_unused, judge
from kiss_lab.settings.layers import as_scenario, overridden, read_toml
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import differences
from kiss_lab.settings.resolve import changed_pacing, resolve, unfit_cycle
from kiss_lab.settings.stored import is_stored

Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this secret key, made by `kiss keygen`.")
]
ServerKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Trust only the server with this public key.")
]
Allow = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Admit only nodes whose public key is in DIR, as ID.key."),
]
Metrics = Annotated[
    str | None,
    typer.Option(metavar="[HOST:]PORT", help="Serve /metrics, /healthz and /readyz over HTTP."),
]
PublicMetrics = Annotated[
    bool, typer.Option("--public-metrics", help="Let other hosts reach the --metrics address.")
]


def read_settings(
    command: Command,
    config: Path | None,
    flags: Mapping[str, Any],
    assignments: Sequence[str] | None,
    launcher: int | None,
) -> tuple[Settings, list[str]]:
    """The settings, and warnings of those that `command` cannot use. A launcher gives its own."""
    content = {} if config is None else read_toml(config)  # once, as it may be a pipe
    from_file = as_scenario(content, Path() if config is None else config.parent)
    given = overridden(from_file, flags, assignments or ())
    settings = resolve(given)
    if launcher is not None:
        return settings, []
    # A stored file describes a whole run, of which a daemon plays one part.
    asked = differences(given, from_file) if is_stored(content) else given
    unused = describe_unused(judge(asked, settings, (), command))
    channel = settings.channel
    places = (
        doubts(channel.geometry, None, channel.access_point) if command == "kiss emulator" else ()
    )
    return settings, [*unused, *changed_pacing(settings), *unfit_cycle(settings), *places]


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning(warning)


def metrics_address(metrics: str | None, public: bool) -> MetricsAddress | None:
    if metrics is None and public:
        raise InputError("--public-metrics needs --metrics")
    return None if metrics is None else MetricsAddress(metrics, public)
