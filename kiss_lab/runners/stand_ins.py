"""The packet modems of `kiss radio --modem`: one for each node and one for the access point."""

from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

from kiss_base.logs import log
from kiss_base.stop import stop_on_signals

if TYPE_CHECKING:
    from kiss_lab.runs.plan import RunPlan

ACCESS_POINT = "ap"


class Modem(StrEnum):
    DIREWOLF = "direwolf"
    LORA = "lora"


def serve_modems(
    modem: Modem, snr_db: float, plan: "RunPlan", folder: Path, launcher: int | None
) -> None:
    """Until a signal. Each modem's serial port is the link in `folder` that has its node's id."""
    from radio_bridge.stand_ins.direwolf import direwolfs
    from radio_bridge.stand_ins.hearing import who_hears_whom
    from radio_bridge.stand_ins.meshcore import Boards
    from radio_bridge.stand_ins.serving import plugged_in, serve

    names = [ACCESS_POINT, *plan.schedule]
    hearing = who_hears_whom(names, plan.settings.channel.hidden)
    with (
        stop_on_signals(launcher) as stop,
        direwolfs(hearing, snr_db, plan.seed)
        if modem is Modem.DIREWOLF
        else nullcontext(Boards(hearing, plan.seed)) as modems,
        plugged_in(folder, names) as terminals,
    ):
        log.info("modems ready", devices=[str(folder / name) for name in names])
        serve(modems, terminals, stop)
