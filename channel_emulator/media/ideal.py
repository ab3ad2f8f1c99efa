"""The paper's channel: everyone hears everyone, and only collisions lose frames."""

from collections.abc import Mapping, Sequence

from channel_emulator.media.base import Resolution
from channel_emulator.record import Outcome
from slot_protocol import Act, Feedback, Result


class IdealMedium:
    def __init__(self, feedback_delay: int = 0) -> None:
        self.feedback_delay = feedback_delay

    def resolve(
        self, slot: int, transmissions: Mapping[str, Act], present: Sequence[str]
    ) -> Resolution:
        if not transmissions:
            return Resolution(Outcome.IDLE, (), Feedback(slot, Result.IDLE), {})
        if len(transmissions) == 1:
            ((sender, act),) = transmissions.items()
            heard = Feedback(slot, Result.SUCCESS, act.frame)
            return Resolution(
                Outcome.SUCCESS, (sender,), heard, {sender: Feedback(slot, Result.ACK)}
            )
        unanswered = dict.fromkeys(transmissions, Feedback(slot, Result.NO_ACK))
        return Resolution(Outcome.COLLISION, (), Feedback(slot, Result.COLLISION), unanswered)
