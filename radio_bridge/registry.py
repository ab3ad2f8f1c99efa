"""From a driver's name to an open radio."""

import inspect

from kiss_base.errors import InputError
from kiss_base.plugins import Plugins
from radio_bridge.driver import Radio
from radio_bridge.settings import BridgeSettings

DRIVERS = Plugins(
    "driver",
    "kiss_mac.drivers",
    {
        "iq": "radio_bridge.iq.radio:IqRadio",
        "emulator": "radio_bridge.emulator_radio:EmulatorRadio",
    },
)


def open_radio(
    settings: BridgeSettings,
    *,
    insecure: bool = False,
    access_point: bool = False,
    fill: bool = False,
) -> Radio:
    """With `fill`, a packet modem pads every packet to the length of a slot."""
    if settings.modem is not None:
        from radio_bridge.packet.radio import open_modem

        return open_modem(settings, access_point=access_point, with_node=access_point, fill=fill)
    name, options = DRIVERS.canonical(settings.driver), settings.options
    if name == "iq":
        if options:
            raise InputError("the iq driver takes no bridge.options; its settings are in [bridge]")
        options = settings.model_dump(include={"rx", "tx", "threshold_db"}) | {"insecure": insecure}
        options["access_point"] = settings if access_point else None
    driver = DRIVERS.load(name)
    try:
        inspect.signature(driver).bind(**options)
    except TypeError as error:
        raise InputError(f"bridge.options do not fit the driver {name}: {error}") from None
    radio = driver(**options)
    if not isinstance(radio, Radio):
        raise InputError(f"the driver {name} lacks a member of radio_bridge.Radio")
    return radio
