import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from kiss_lab.commands import options
from kiss_lab.settings.layers import gather


def explain(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A run folder, state folder, checkpoint or ONNX file."
        ),
    ],
    node: options.SourceNode = None,
    nodes: Annotated[
        int | None,
        typer.Option(metavar="N", help="Copies of the policy to run. Default: the run's, or 10."),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help="Slots to watch them for. Default: 4,000.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="K", help="Root of every random stream. Default: 1.")
    ] = None,
    traffic: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="As in `kiss run`. Default: the node's, or saturated."),
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path,
        typer.Option("--out", "-o", metavar="DIR", help="The folder for the table and the plot."),
    ] = Path("explained"),
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Show when a learned policy transmits, and distil it into a small lookup table."""
    from kiss_lab.explain import explain_policy
    from kiss_lab.explain.output import TABLE_NAME, check_output, write_explanation
    from kiss_lab.explain.text import describe
    from kiss_lab.terminal.progress import showing_progress

    check_output(out, force)
    flags = {"nodes": nodes, "slots": slots, "seed": seed, "traffic.kind": traffic}
    given = gather(None, flags, assignments or ())
    explanation = explain_policy(source, given, node=node, showing=showing_progress)
    write_explanation(explanation, out)
    if as_json:
        print(json.dumps(explanation.as_dict(), indent=2))
        return
    print(describe(explanation))
    print(f"\nThe plot (policy.png), the counts and the table (JSON and C) are in {out}")
    table = shlex.quote(str(out / TABLE_NAME))
    print(f"Run the table:  kiss run --policy {table} --nodes {len(explanation.plan.nodes)}")
