"""What the emulator can say of a collapse. It does not know what its nodes run."""

from channel_emulator.media.settings import ChannelSettings
from channel_emulator.record import Outcome, SlotRecord
from kiss_base.collapse import CHANNEL_AT_FAULT, CollapseWatch, advice, is_channel_at_fault

_SUCCESS = int(Outcome.SUCCESS)


class ChannelWatch(CollapseWatch):
    def __init__(self, settings: ChannelSettings) -> None:
        self._settings = settings
        self._slots = self._attempts = self._successes = self._lone = 0
        super().__init__(
            lambda: (self._slots, self._attempts, self._successes, self._lone), self._diagnose
        )

    def add(self, record: SlotRecord) -> None:
        self._slots += 1
        if senders := len(record.senders):
            self._attempts += senders
            self._successes += record.outcome == _SUCCESS
            self._lone += senders == 1

    def _diagnose(self, slots: int, attempts: int, successes: int, lone: int) -> tuple[str, str]:
        if is_channel_at_fault(lone, successes):
            return CHANNEL_AT_FAULT, "Check the `channel` settings."
        limits = ", ".join(self._settings.limits_on_hearing) or "their own mac.sensing"
        cause = f"The nodes keep sending in the same slots. They may hear too little ({limits})."
        return cause, advice(runs_advised_preset=False)
