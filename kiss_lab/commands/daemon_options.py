"""Flags for keys and monitoring. They belong to one process, so they are not settings."""

from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.monitoring import MetricsAddress

Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="This side's secret key, from `kiss keygen`.")
]
ServerKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The public key of the side that listens.")
]
Allow = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The allow-list: each node's public key, as ID.key."),
]
Metrics = Annotated[
    str | None,
    typer.Option(metavar="[HOST:]PORT", help="Serve /metrics, /healthz and /readyz over HTTP."),
]
PublicMetrics = Annotated[
    bool, typer.Option("--public-metrics", help="Allow a --metrics address that other hosts reach.")
]


def metrics_address(metrics: str | None, public: bool) -> MetricsAddress | None:
    if metrics is None and public:
        raise InputError("--public-metrics needs --metrics")
    return None if metrics is None else MetricsAddress(metrics, public)
