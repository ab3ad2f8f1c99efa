import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.seeds import draw_seed
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import options
from kiss_lab.settings.layers import gather
from kiss_lab.settings.resolve import resolve


def emulator(
    bind: Annotated[
        str,
        typer.Option(
            metavar="ENDPOINT", help="Where nodes connect: tcp://HOST:PORT or ipc://PATH."
        ),
    ] = "tcp://127.0.0.1:5555",
    nodes: options.Nodes = None,
    slots: options.Slots = None,
    slot_ms: options.SlotMs = None,
    seed: options.Seed = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder for the trace and the summary."),
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    insecure: options.Insecure = False,
    as_json: options.AsJson = False,
    launcher: options.Launcher = None,
) -> None:
    """Be the channel: keep the slots, and tell each node what its own radio would."""
    from channel_emulator.service import run_emulator
    from kiss_base.sockets import bound
    from kiss_lab.plan import schedule_of
    from kiss_lab.result_text import print_result
    from kiss_lab.run_folder import claim, write_summary
    from kiss_lab.summary import summarise

    flags = {"nodes": nodes, "slots": slots, "seed": seed, "emulator.slot_ms": slot_ms}
    settings = resolve(gather(config, flags, assignments or ()))
    seed = draw_seed() if settings.seed is None else settings.seed
    schedule = schedule_of(settings.groups, settings.slots) if settings.groups else None

    with stop_on_signals(launcher) as stop, ExitStack() as stack:
        folder = out
        if folder is None and settings.slots is not None:  # the result comes from a trace
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kiss-")))
        # A launcher claims the folder and summarises the run itself.
        own_folder = folder if launcher is None else None
        with bound(bind, insecure=insecure) as socket:
            if own_folder is not None:
                claim(own_folder, settings.model_copy(update={"seed": seed}))
            run_emulator(
                socket,
                settings.emulator,
                settings.channel,
                stop,
                seed=seed,
                nodes=len(schedule) if schedule else settings.nodes or 1,
                slots=settings.slots,
                schedule=schedule,
                folder=folder,
            )
        if own_folder is not None:
            summary = summarise(own_folder)
            write_summary(own_folder, summary)
            print_result(summary, out, as_json)
