"""The error of a client that its server will not have."""

from kiss_base.errors import InputError


class RefusedError(InputError):
    """Asking again will not help. Whatever the client holds is still sound."""
