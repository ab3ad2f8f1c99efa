from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError


def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER", help="The folder of a run or a sweep, or a node's state folder."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="Write into DIR. Default: FOLDER/report."),
    ] = None,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="SLOTS",
            help="Average this many slots into each point of a curve. Default: at most 60 points.",
        ),
    ] = None,
    slots: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST:END",
            help="Report only the slots from FIRST up to END. Negative numbers count from the end.",
        ),
    ] = None,
) -> None:
    """Write an HTML report of a run or a sweep, with its figures also as PNG and SVG."""
    from kiss_lab.metrics.excerpts import read_slice
    from kiss_lab.report import write_report

    if out is not None and (out.is_file() or (out.suffix.lower() == ".html" and not out.is_dir())):
        raise InputError(f"--out takes a folder, not a file such as {out}")
    page = write_report(
        source, out, window=window, slots=None if slots is None else read_slice(slots)
    )
    print(f"Wrote {page}, with its figures as PNG and SVG beside it")
    print(f"Open it:  {page.resolve().as_uri()}")
