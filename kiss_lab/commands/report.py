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
        typer.Option(
            "--out",
            "-o",
            metavar="DIR",
            help="Write into DIR, or with --plot to FILE.pdf. Default: FOLDER/report.",
        ),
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
    plot: Annotated[
        str | None,
        typer.Option(
            metavar="METRIC", help="Write only this metric of a sweep, as a PDF one column wide."
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            "--x", "-x", metavar="AXIS", help="Plot against this axis, or against variant or slot."
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="Plot only these values of an axis, of variant or of group. Repeatable.",
        ),
    ] = None,
) -> None:
    """Write an HTML report of a run or a sweep, with its figures also as PNG and SVG."""
    from kiss_lab.metrics.excerpts import read_slice
    from kiss_lab.report import write_report

    if plot is not None:
        from kiss_lab.report.column_figure import parse_where, write_plot

        if window is not None or slots is not None:
            raise InputError("--window and --slots apply to a run, and --plot to a sweep")
        print(f"Wrote {write_plot(source, out, plot, x, parse_where(where or ()))}")
        return
    if x is not None or where:
        raise InputError("--x and --where have an effect only with --plot METRIC")
    if out is not None and out.suffix.lower() == ".pdf" and not out.is_dir():
        raise InputError(f"a report is a page; for a figure in {out}, add --plot METRIC")
    if out is not None and (out.is_file() or (out.suffix.lower() == ".html" and not out.is_dir())):
        raise InputError(f"--out takes a folder, not a file such as {out}")
    page = write_report(
        source, out, window=window, slots=None if slots is None else read_slice(slots)
    )
    print(f"Wrote {page}, with its figures as PNG and SVG beside it")
    print(f"Open it:  {page.resolve().as_uri()}")
