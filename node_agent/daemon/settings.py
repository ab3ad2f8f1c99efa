"""Settings of the agent daemon. None of them changes what a node decides."""

from pydantic import Field

from kiss_base.section import Section


class AgentSettings(Section):
    checkpoint_s: float = Field(60.0, gt=0, le=1e6)
    """Seconds between checkpoints in the state folder. One is also saved at exit."""
