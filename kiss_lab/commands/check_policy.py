from typing import Annotated

import typer

from kiss_base.conditions import Command
from kiss_base.errors import RunError
from kiss_lab.commands import options
from kiss_lab.commands.daemon_options import read_settings, warn


def check_policy(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="The policy or formulation to check: FILE.py:Class, module:Class or a name.",
        ),
    ],
    preset: options.Preset = None,
    assignments: options.Assignments = None,
) -> None:
    """Check that your own policy or formulation keeps the rules that a node relies on."""
    from node_agent import conformance

    kind = conformance.plugin_kind(policy)
    flags = {kind: policy, "preset": preset}
    settings, warnings = read_settings(Command.CHECK_POLICY, None, flags, assignments, None)
    warn(warnings)
    try:
        rules = conformance.check_policy(
            settings.plugin_names[kind], settings.for_node().model_dump(mode="json")
        )
    except conformance.ConformanceError as error:
        raise RunError(str(error)) from None
    for rule in rules:
        print(f"ok  {rule}")
