"""Settings of the baseline policies."""

from pydantic import Field

from kiss_base.section import Section


class PAlohaSettings(Section):
    p: float | None = Field(None, ge=0, le=1)
    """Probability of transmitting. Unset, it is 1/N under `kiss run` and 0.1 for a lone daemon."""


class EbAlohaSettings(Section):
    window: int = Field(4, ge=1, le=1_000_000)
    """The first backoff window, in slots."""
    doublings: int = Field(2, ge=0, le=20)
    """How many times collisions can double the window."""


class BaselineSettings(Section):
    p_aloha: PAlohaSettings = Field(default_factory=PAlohaSettings)
    eb_aloha: EbAlohaSettings = Field(default_factory=EbAlohaSettings)
