"""Where a plain TCP server listens, from a flag's `[HOST:]PORT`."""

from kiss_base.errors import InputError
from kiss_base.sockets import is_local, resolved, tcp_host


def listening_address(flag: str, given: str, *, public: bool, public_flag: str) -> tuple[str, int]:
    """The host and port to bind. Such a server has no keys, so it is local unless `public`."""
    text = f"127.0.0.1:{given}" if given.isdecimal() else given
    try:
        endpoint = resolved(f"tcp://{text}")
    except InputError:
        raise InputError(f"{flag} {given!r} is neither PORT nor HOST:PORT") from None
    if endpoint is None:
        raise InputError(f"cannot serve {flag.lstrip('-')} on {text}: the host name has no address")
    if not (public or is_local(endpoint)):
        raise InputError(
            f"{flag} {text} is open to other hosts, and has no keys; "
            f"use loopback or pass {public_flag}"
        )
    host = tcp_host(endpoint) or ""
    return "" if host == "*" else host, int(text.rpartition(":")[2])
