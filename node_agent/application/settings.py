"""Settings of the application socket."""

from kiss_base.section import Section


class ApplicationSettings(Section):
    bind: str | None = None
    """A local endpoint for applications. Their frames take the place of synthetic traffic."""
