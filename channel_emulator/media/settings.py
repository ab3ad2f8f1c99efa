"""Settings of the channel model."""

from channel_emulator.media.base import Medium
from channel_emulator.media.ideal import IdealMedium
from kiss_base.section import Section


class ChannelSettings(Section):
    """The defaults are the paper's ideal channel."""


def make_medium(settings: ChannelSettings, seed: int) -> Medium:
    return IdealMedium()
