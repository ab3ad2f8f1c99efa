"""From a driver's name to an open radio."""

import inspect
import pkgutil
import sys
from pathlib import Path

from kiss_base.errors import InputError, suggestion
from radio_bridge.driver import Radio
from radio_bridge.emulator_radio import EmulatorRadio
from radio_bridge.iq.radio import IqRadio
from radio_bridge.settings import BridgeSettings


def open_radio(settings: BridgeSettings, *, insecure: bool = False) -> Radio:
    name = settings.driver.strip()
    if name.lower() == "iq":
        if settings.options:
            raise InputError("the iq driver takes no bridge.options; its settings are in [bridge]")
        return IqRadio(
            settings.rx, settings.tx, threshold_db=settings.threshold_db, insecure=insecure
        )
    factory = EmulatorRadio if name.lower() == "emulator" else _import(name)
    try:
        inspect.signature(factory).bind(**settings.options)
    except TypeError as error:
        raise InputError(f"bridge.options do not fit the driver {name}: {error}") from None
    radio = factory(**settings.options)
    if not isinstance(radio, Radio):
        raise InputError(f"the driver {name} lacks a member of radio_bridge.Radio")
    return radio


def _import(name: str) -> type:
    if ":" not in name:
        hint = suggestion(name, ("iq", "emulator")) or "; use iq, emulator or module:Class"
        raise InputError(f"no driver {name!r}{hint}")
    # Last, so that a file in the working folder cannot stand in for a library.
    sys.path.append(str(Path.cwd()))
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot load the driver {name}: {error}") from None
    if not isinstance(found, type):
        raise InputError(f"the driver {name} is not a class")
    return found
