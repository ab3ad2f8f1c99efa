from typing import Annotated

import typer

from kiss_lab.settings import reference


def settings(
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the manual's page.")] = False,
) -> None:
    """List every setting, with its default and its meaning."""
    if markdown:
        print(reference.markdown(), end="")
        return
    for entry in reference.entries():
        notes = "; ".join(filter(None, (entry.presets, entry.range)))
        print(f"{entry.key} = {entry.default}" + (f"  ({notes})" if notes else ""))
        print(f"    {entry.meaning}")
