"""How a frame names its sender, for the one baseline that is defined to know.

The slot protocol carries no ids, so the id has to be in the frame. An application's frame has it
in its header already. A synthetic frame has no payload, and can carry a signature in its place.
"""

_MARK = b"\xb0from "  # no application's frame starts like this


def signature_of(node_id: str) -> bytes:
    return _MARK + node_id.encode()


def is_signature(frame: bytes) -> bool:
    return frame.startswith(_MARK)


def signer(signature: bytes) -> str:
    return signature[len(_MARK) :].decode(errors="replace")
