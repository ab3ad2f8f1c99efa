"""From the channel's settings to its model."""

from channel_emulator.media.base import Medium
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.media.impaired import ImpairedMedium
from channel_emulator.media.settings import ChannelSettings


def make_medium(settings: ChannelSettings, seed: int) -> Medium:
    if settings.is_ideal:
        return IdealMedium(settings.feedback_delay)
    return ImpairedMedium(settings, seed)
