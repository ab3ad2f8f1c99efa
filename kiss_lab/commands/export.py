from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.files import check_writable
from kiss_lab.commands import options


def export(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="The run folder, state folder or checkpoint to read."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.onnx", help="The file to write.")
    ],
    node: options.SourceNode = None,
    mean: Annotated[
        bool,
        typer.Option(
            "--mean",
            help="Export the mean weights with no exploration, which give a different policy.",
        ),
    ] = False,
    stateful: Annotated[
        bool,
        typer.Option(
            "--stateful",
            help="Export the whole node, so that a host only passes on each slot's result.",
        ),
    ] = False,
    formulation: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:Class",
            help="With --stateful, the formulation of your own that the node ran.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:Class", help="The network.model of your own that the node ran."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a node's learned policy as an ONNX file, with a JSON description beside it."""
    from kiss_lab.runs.folder import open_checkpoint
    from node_agent.checkpoint.export import export_model
    from node_agent.exported.output import description_path, write_export

    if output.suffix.lower() != ".onnx":
        raise InputError(f"{output} must end in .onnx, which is how --policy knows it")
    if formulation and not stateful:
        raise InputError("--formulation has an effect only with --stateful")
    check_writable(output, parents=False)
    if output.exists() and not force:
        raise InputError(f"{output} exists; choose another name or pass --force")
    description = description_path(output)
    check_writable(description, parents=False)
    checkpoint = open_checkpoint(source, node)
    exported = export_model(
        checkpoint, mean, stateful=stateful, formulation=formulation, model=model
    )
    write_export(exported, output, description)
    print(f"Wrote node {checkpoint.node_id}'s policy to {output}")
    print(f"What a host must feed it is described in {description}")
