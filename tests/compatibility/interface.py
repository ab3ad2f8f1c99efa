"""What users type and import: commands, settings and Python names, as plain data.

Like behaviour.py, this runs under every release, so it uses only what they all have.
"""

import enum
import importlib
import inspect
import re
import subprocess
import sys

import pydantic
import typer.main

from kiss_lab.cli import build_app

# Every name in the `__all__` of these modules is public.
PUBLIC_MODULES = [
    "channel_emulator",
    "channel_emulator.trace",
    "kiss_base",
    "kiss_base.monitoring",
    "kiss_lab",
    "kiss_lab.explain",
    "kiss_lab.metrics",
    "kiss_lab.pettingzoo_env",
    "kiss_lab.report",
    "kiss_lab.summary",
    "kiss_lab.sweep",
    "node_agent",
    "node_agent.application",
    "node_agent.checkpoint",
    "node_agent.learner",
    "node_agent.settings",
    "radio_bridge",
    "radio_bridge.iq.modem",
    "slot_protocol",
]
# The docs name these too.
DOCUMENTED = [
    "channel_emulator.channel:Channel",
    "node_agent.learner.layout:layout",
    "node_agent.node:Node",
]


def commands():
    """Each command's arguments, in order, and its flags, under each of their spellings."""
    root = typer.main.get_command(build_app())
    described = {}
    for name, command in {"kiss": root, **root.commands}.items():
        arguments, flags = [], {}
        for parameter in command.params:
            facts = {"required": parameter.required, "default": str(parameter.default)}
            if parameter.param_type_name == "argument":
                arguments.append(facts | {"many": parameter.nargs != 1})
            else:
                facts |= {"takes_value": not parameter.is_flag, "many": parameter.multiple}
                flags |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
        described[name] = {"arguments": arguments, "flags": flags}
    return described


def settings():
    """Each setting's default, as `kiss settings` prints it."""
    command = [sys.executable, "-m", "kiss_lab", "settings"]
    listing = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    return dict(re.findall(r"^(\S+) = (.*?)(?:  \(.*)?$", listing, re.MULTILINE))


def public_names():
    return DOCUMENTED + [
        f"{module}:{name}"
        for module in PUBLIC_MODULES
        for name in importlib.import_module(module).__all__
    ]


def describe(thing):
    """How a function or class is called, and a class's public members."""
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return {"values": {name: member.value for name, member in thing.__members__.items()}}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if inspect.isfunction(thing) else {}
    ours = [base for base in thing.__mro__ if base.__module__.split(".")[0] in PUBLIC_MODULES]
    names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    return {
        "parameters": parameters(thing) if ours else None,
        "members": {
            name: parameters(member) if inspect.isfunction(member) else None
            for name in names
            for member in [getattr(thing, name, None)]
        },
    }


def parameters(function):
    """As in the source, with `=` after a name that has a default, and `*` before a keyword."""
    if isinstance(function, type) and issubclass(function, pydantic.BaseModel):
        return ["*...data"]  # its signature changes on first use; `settings` covers its fields
    try:
        signature = inspect.signature(function)
    except ValueError:  # an exception class, which takes anything
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "*..."}
    return [
        marks.get(parameter.kind.name, "") + name + "=" * (parameter.default is not parameter.empty)
        for name, parameter in signature.parameters.items()
    ]
