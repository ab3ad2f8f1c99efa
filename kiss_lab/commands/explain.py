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
            metavar="SOURCE",
            help="The policy to explain: a run folder, state folder, checkpoint or ONNX file.",
        ),
    ],
    node: options.SourceNode = None,
    nodes: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="How many nodes run the policy. The default is the run folder's number, or 10.",
        ),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help="How many slots to watch. The default is 4,000.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="K", help="The seed of all random numbers. The default is 1."),
    ] = None,
    traffic: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="The kind of traffic. The default is the node's own, or else saturated.",
        ),
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path,
        typer.Option("--out", "-o", metavar="DIR", help="The folder to write the results to."),
    ] = Path("explained"),
    need_table: Annotated[
        bool,
        typer.Option(
            "--table",
            help="Require the lookup table. A formulation of your own has none, "
            "and without this flag it is explained without one.",
        ),
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Show when a learned policy transmits, and distil it into a table and a node in C."""
    from kiss_lab.explain import explain_policy
    from kiss_lab.explain.output import TABLE_NAME, check_output, write_explanation
    from kiss_lab.explain.text import describe
    from kiss_lab.terminal.progress import showing_progress

    check_output(out, force)
    flags = {"nodes": nodes, "slots": slots, "seed": seed, "traffic.kind": traffic}
    given = gather(None, flags, assignments or ())
    explanation = explain_policy(
        source, given, node=node, showing=showing_progress, need_table=need_table
    )
    write_explanation(explanation, out)
    if as_json:
        print(json.dumps(explanation.as_dict(), indent=2))
        return
    print(describe(explanation))
    if explanation.with_table is None:
        print(f"\nThe plot (policy.png) and the counts are in {out}")
        print("There is no lookup table or C header: this formulation has no counterpart in C.")
        return
    print(f"\nThe plot (policy.png), the counts and the table (JSON and C) are in {out}")
    table = shlex.quote(str(out / TABLE_NAME))
    print(f"Run the table:  kiss run --policy {table} --nodes {len(explanation.plan.nodes)}")
