"""Direwolf, or any other TNC that speaks plain KISS."""

from kiss_base.kiss_framing import Command
from kiss_base.logs import DropCounter
from radio_bridge.packet.airtime import Hdlc
from radio_bridge.packet.modem import Modem
from radio_bridge.settings import BridgeSettings

# Three seconds' worth, since opening its port makes an RNode start again.
_QUESTIONS = 7


class Tnc(Modem):
    """It answers nothing, so whatever does not say that it is an RNode is taken for one."""

    name = "TNC"

    def __init__(self, settings: BridgeSettings, drops: DropCounter) -> None:
        super().__init__(settings, drops)
        self._asked = 0

    def restart(self) -> None:
        super().restart()
        self._asked = 0

    def _ask(self) -> None:
        self._asked += 1
        if self._asked == _QUESTIONS:
            self._become_ready(Hdlc.of_settings(self._settings), bit_rate=self._settings.bit_rate)

    def _parameters(self) -> dict[Command, int]:
        return {
            Command.FULL_DUPLEX: 1,
            # One that lacks full duplex then at least sends as soon as the channel is clear.
            Command.PERSISTENCE: 255,
            Command.SLOT_TIME: 0,
            Command.TX_DELAY: self._settings.tx_delay_ms // 10,
            Command.TX_TAIL: self._settings.tx_tail_ms // 10,
        }
