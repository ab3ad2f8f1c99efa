from typing import Annotated

import typer

from kiss_lab.commands import options
from kiss_lab.settings.scenario_files import Kind
from kiss_lab.terminal.scenarios import print_file, print_list


def scenarios(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="Print the file of this name, to copy and change."),
    ] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Consider only the sweeps.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """List the scenarios and sweeps that ship with kiss-mac, or print one.

    A scenario is a TOML file with the settings of one run. A sweep describes many runs.
    """
    kinds: list[Kind] = ["sweep"] if sweep else ["scenario", "sweep"]
    if name is None:
        print_list(kinds, as_json)
    else:
        print_file(name, kinds, as_json)
