from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.files import write_atomically
from kiss_lab.commands import options


def export(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A run folder, state folder or checkpoint.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.onnx", help="The file to write.")
    ],
    node: options.SourceNode = None,
    mean: Annotated[
        bool,
        typer.Option("--mean", help="Use the mean weights: a deterministic, different policy."),
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a node's learned policy as one ONNX file, with its randomness as an input."""
    from kiss_lab.run_folder import open_checkpoint
    from node_agent.exported.model import export_model

    if output.suffix.lower() != ".onnx":
        raise InputError(f"{output} must end in .onnx, which is how --policy knows it")
    if output.exists() and not force:
        raise InputError(f"{output} exists; choose another name or pass --force")
    checkpoint = open_checkpoint(source, node)
    model = export_model(checkpoint, mean=mean)
    try:
        write_atomically(output, model.SerializeToString())
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    print(f"Wrote node {checkpoint.node_id}'s policy to {output}")
