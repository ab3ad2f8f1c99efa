"""Telling a new frame from one that is sent again because its acknowledgement was lost."""

from collections.abc import Iterable, Sequence


class Repeats:
    """A node sends its oldest frame until that is acknowledged or dropped, so ids are enough."""

    def __init__(self) -> None:
        self.unaware: set[str] = set()  # nodes that still hold a frame that has got through

    def first_copies(
        self, received: Sequence[str], unacknowledged: Iterable[str], gave_up: Iterable[str]
    ) -> list[str]:
        """Those of `received` whose frame is new. `gave_up` dropped a frame or left before it."""
        self.unaware.difference_update(gave_up)
        first = [node_id for node_id in received if node_id not in self.unaware]
        self.unaware.difference_update(received)
        self.unaware.update(node_id for node_id in unacknowledged if node_id in received)
        return first
