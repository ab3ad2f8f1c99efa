from pathlib import Path
from typing import Annotated

import typer

from kiss_lab.commands import options


def sweep(
    source: Annotated[
        str, typer.Argument(metavar="SWEEP", help="A TOML file, or a name in `kiss scenarios`.")
    ],
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="Try each of these values, or FIRST:LAST[:STEP], for a setting. Repeatable.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIANT", help="Run only this one of the variants. Repeatable."),
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy", metavar="NAME", help="Add a variant with this policy. Repeatable."
        ),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Repeat each case with the seeds 1 to N.")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help="Make each run this many slots long.")
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this preset in every run.")
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save in this folder. Default: runs/sweep-NAME."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", "-j", metavar="N", min=1, help="Do N runs at once. Default: one per core."
        ),
    ] = None,
    ray: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Use the Ray cluster at auto, HOST:PORT or ray://HOST:PORT."
        ),
    ] = None,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Keep each run's trace and checkpoints.")
    ] = False,
    checkpoint_s: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Save a run that is under way this often. Default: 60."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the sweep and print its size.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Run every combination of some settings with several seeds, and print the means.

    The sweep's file lists the settings to vary (the grid) and named sets of settings to compare
    (the variants). Options override the file. Repeat the command to resume an unfinished sweep.
    """
    from kiss_lab.settings.scenario_files import find_sweep
    from kiss_lab.sweep.definition import Changes, parse_grid, parse_settings, read_definition
    from kiss_lab.sweep.expansion import expand
    from kiss_lab.sweep.running import run_expanded
    from kiss_lab.sweep.text import print_size, print_tables

    path = find_sweep(source)
    settings = parse_settings({"slots": slots, "preset": preset}, assignments or ())
    changes = Changes(parse_grid(grid or ()), only or (), policies or (), seeds, settings)
    expanded = expand(read_definition(path, changes))
    if dry_run:
        print_size(expanded, as_json)
        return
    folder = out or Path("runs") / f"sweep-{path.stem}"
    finished = run_expanded(
        expanded, folder, jobs=jobs, ray=ray, keep_runs=keep_runs, checkpoint_s=checkpoint_s
    )
    print_tables(finished, folder, as_json)
    finished.raise_if_incomplete()
