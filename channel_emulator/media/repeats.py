"""Telling a new frame from one that is sent again because its acknowledgement was lost."""

from collections.abc import Iterable, Mapping, Sequence

from slot_protocol import Act

# For each node. An older one has been given up, which its node does not say of any frame by name.
_MOST_UNAWARE = 128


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


class LateRepeats:
    """With several frames in flight, each is known by its sender and the slot of its arrival."""

    def __init__(self, lanes: int) -> None:
        # By node, the arrival of each frame that has got through, and when it can first come again.
        self.unaware: dict[str, list[tuple[int, int]]] = {}
        self._lanes = lanes

    def first_copies(
        self,
        received: Sequence[str],
        unacknowledged: Sequence[str],
        acts: Mapping[str, Act],
        left: Iterable[str],
    ) -> list[str]:
        for node_id in left:
            self.unaware.pop(node_id, None)
        first = []
        for node_id in received:
            act, held = acts[node_id], self.unaware.setdefault(node_id, [])
            arrival = act.slot - act.waited
            if copies := [each for each in held if each[0] == arrival and each[1] <= act.slot]:
                held.remove(copies[0])
            else:
                first.append(node_id)
            if node_id in unacknowledged:
                held.append((arrival, act.slot + self._lanes))
                del held[:-_MOST_UNAWARE]
        return first
