"""The medium: the slot clock, who is present, what each node hears, and the trace."""

from channel_emulator.record import Outcome, SlotRecord

__all__ = ["Outcome", "SlotRecord"]
