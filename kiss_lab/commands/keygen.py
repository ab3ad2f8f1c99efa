import os
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.files import make_folder
from slot_protocol import NODE_ID_RULE, is_node_id


def keygen(
    names: Annotated[
        list[str],
        typer.Argument(metavar="NAME...", help="A node's id, or a name such as `emulator`."),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="Where the files go.")
    ] = Path("keys"),
) -> None:
    """Make a key pair for each NAME: NAME.key to hand out, NAME.key_secret to keep.

    For `kiss agent --link-key`, make one more, and give its .key_secret to every node.
    """
    from kiss_base.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, write_key_pair

    files = {
        name: [out / (name + suffix) for suffix in (PUBLIC_SUFFIX, SECRET_SUFFIX)] for name in names
    }
    for name, paths in files.items():
        if not is_node_id(name):
            raise InputError(f"{name!r} cannot name a key; use {NODE_ID_RULE}")
        for path in filter(os.path.lexists, paths):
            raise InputError(f"{path} exists, and a key is never overwritten; no key was made")
    make_folder(out)
    for name, (public, secret) in files.items():
        write_key_pair(out, name)
        print(f"{name}: public {public}, secret {secret}")
