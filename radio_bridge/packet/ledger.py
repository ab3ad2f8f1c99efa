"""The file in which a duty cycle's last hour outlives the bridge."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import msgspec

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import check_writable, exclusive, make_folder, read_bytes, write_atomically
from kiss_base.logs import log
from radio_bridge.packet.duty_cycle import DutyCycle, Entry
from radio_bridge.settings import BridgeSettings

_MAX_BYTES = 1_000_000
_Seconds = Annotated[float, msgspec.Meta(ge=0)]


class _Ledger(msgspec.Struct):
    """Its times are those of the monotonic clock, which read `saved_at` at `unix_time`."""

    boot: str
    unix_time: float
    saved_at: float
    credit_s: _Seconds
    entries: list[tuple[float, _Seconds, _Seconds]]


def ledger_path(settings: BridgeSettings) -> Path:
    """By default it has the modem's name, in the service's or else the user's folder for state."""
    if settings.ledger is not None:
        return Path(settings.ledger).expanduser()
    modem = settings.modem or ""
    name = quote(
        modem if "://" in modem else str(Path(modem).absolute()), safe="", errors="replace"
    )
    of_user = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "kiss-mac")
    folder = Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or of_user)
    try:
        return folder.expanduser() / f"{name[-200:]}.json"
    except RuntimeError:
        raise InputError("this user has no home folder, so name a file in bridge.ledger") from None


@contextmanager
def kept_duty_cycle(path: Path, share: float, frames_part: float = 1.0) -> Iterator[DutyCycle]:
    check_writable(path)
    make_folder(path.parent)
    with exclusive(path.with_name(f"{path.name}.lock"), f"another bridge is using {path}"):
        now = time.monotonic()
        duty_cycle = DutyCycle(share, load(path, now), partial(save, path), frames_part)
        spent_s, allowance_s = round(duty_cycle.spent_s(now), 1), round(duty_cycle.allowance_s, 1)
        log.info("duty cycle", ledger=str(path), spent_s=spent_s, allowance_s=allowance_s)
        try:
            yield duty_cycle
        finally:
            duty_cycle.close(time.monotonic())


def save(path: Path, entries: list[Entry], credit_s: float, now: float) -> None:
    ledger = _Ledger(_boot(), time.time(), now, credit_s, list(entries))
    with attempting(f"write {path}", RunError):
        write_atomically(path, msgspec.json.encode(ledger))


def load(path: Path, now: float) -> list[Entry]:
    if not path.exists():
        return []
    try:
        ledger = msgspec.json.decode(read_bytes(path, _MAX_BYTES), type=_Ledger)
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        raise InputError(
            f"{path} is not a duty cycle's ledger; if it was one, let the modem be silent for an "
            "hour and then delete it"
        ) from None
    # The date can be set at any moment, so it is trusted only across a reboot, and never backwards.
    shift = 0.0
    if not ledger.boot or ledger.boot != _boot() or now < ledger.saved_at:
        shift = now - ledger.saved_at - max(time.time() - ledger.unix_time, 0)
    entries = [Entry(until + shift, *seconds) for until, *seconds in ledger.entries]
    # After a crash, the credit may have been spent at any time until now.
    return [*entries, Entry(now + ledger.credit_s, 0.0, ledger.credit_s)]


def _boot() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
    return ""
