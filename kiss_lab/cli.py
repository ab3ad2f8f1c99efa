"""The `kiss` command: its subcommands, and how errors become exit codes."""

import importlib
import io
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from kiss_base.errors import InputError, RunError
from kiss_base.libraries import how_to_get
from kiss_base.logs import configure_logs
from kiss_base.wording import harmless

# Each is a function in the module of its name in kiss_lab.commands.
COMMANDS = (
    "run",
    "scenarios",
    "sweep",
    "train",
    "report",
    "export",
    "explain",
    "check-policy",
    "emulator",
    "agent",
    "bridge",
    "radio",
    "status",
    "keygen",
    "send",
    "receive",
    "settings",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kiss-mac {version('kiss-mac')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Wireless nodes that learn, each on its own, how to share a slotted channel.

    Start with `kiss run`. For the options of a command, use `kiss COMMAND --help`.
    """


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in names:
        identifier = name.replace("-", "_")
        command = getattr(importlib.import_module(f"kiss_lab.commands.{identifier}"), identifier)
        # Left to itself, the list of commands cuts each summary short.
        app.command(name, short_help=command.__doc__.partition("\n\n")[0])(command)
    return app


def main() -> None:
    # One compute thread a process. The libraries read these when they are first imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    configure_logs()
    arguments = sys.argv[1:] or ["--help"]
    try:
        app = build_app((arguments[0],) if arguments[0] in COMMANDS else COMMANDS)
        sys.exit(app(arguments, prog_name="kiss", standalone_mode=False))
    except typer.TyperException as error:
        _fail(error.format_message(), 2)
    except InputError as error:
        _fail(str(error), 2)
    except (RunError, OSError) as error:
        _fail(str(error), 1)
    except ModuleNotFoundError as error:
        if (advice := how_to_get(error.name)) is None:
            raise
        _fail(f"kiss {arguments[0]} needs {error.name}, which is not installed. {advice}", 2)
    except MemoryError:
        _fail("out of memory", 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)


def _fail(message: str, code: int) -> None:
    print("error:", harmless(" ".join(message.splitlines())), file=sys.stderr)
    sys.exit(code)
