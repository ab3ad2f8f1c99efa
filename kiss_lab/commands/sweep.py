import shlex
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import RunError
from kiss_lab.commands import options
from kiss_lab.commands.run import INTERRUPTED


def sweep(
    source: Annotated[
        str, typer.Argument(metavar="SWEEP", help="A TOML file, or a name from `kiss scenarios`.")
    ],
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="Vary this setting, in place of the file's values."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIANT", help="Keep this variant of the file's. Repeatable."),
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", metavar="NAME", help="Add a variant with this policy."),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Use seeds 1 to N, in place of the file's.")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help="Slots in each run, in place of the file's.")
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="The preset, in place of the file's.")
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to fill or resume. Default: runs/sweep-NAME."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", metavar="N", min=1, help="Runs at once. Default: one a core."),
    ] = None,
    ray: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Ray cluster: auto, HOST:PORT or ray://HOST:PORT."),
    ] = None,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Keep each run's trace and checkpoints.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the sweep and print its size; run nothing.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Run a grid of settings times seeds, and table the means. The same command resumes."""
    from kiss_lab.settings.scenario_files import find_sweep
    from kiss_lab.sweep.definition import Changes, read_definition
    from kiss_lab.sweep.expansion import expand
    from kiss_lab.sweep.running import run_expanded
    from kiss_lab.sweep.text import print_outcome, print_size

    path = find_sweep(source)
    changes = Changes.from_command_line(
        grid or (), only or (), policies or (), seeds, {"slots": slots, "preset": preset},
        assignments or (),
    )  # fmt: skip
    expanded = expand(read_definition(path, changes))
    if dry_run:
        print_size(expanded, as_json)
        return
    folder = out or Path("runs") / f"sweep-{path.stem}"
    outcome = run_expanded(expanded, folder, jobs=jobs, ray=ray, keep_runs=keep_runs)
    print_outcome(outcome, folder, as_json)
    if outcome.pending:
        raise typer.Exit(INTERRUPTED)
    if outcome.failures:
        raise RunError(
            f"{len(outcome.failures)} of {outcome.tables.runs.num_rows} runs failed, and the same "
            f"command tries them again; the first: {outcome.failures[0]}"
        )
    if not as_json:
        print(f"See it:  kiss report {shlex.quote(str(folder))}")
