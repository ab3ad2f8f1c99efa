"""Settings of the agent daemon. None of them changes what a node decides."""

from pydantic import Field

from kiss_base.section import Section


class AgentSettings(Section):
    checkpoint_s: float = Field(60.0, gt=0, le=1e6)
    """The agent saves a checkpoint once in this many seconds, and again when it exits."""
