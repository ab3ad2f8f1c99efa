"""What the link layer asks of a port."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from kiss_base.logs import DropCounter
from kiss_base.monitoring import MetricFamily
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.types import State


class Outgoing(NamedTuple):
    payload: bytes  # at most MAX_PACKET_BYTES
    destination: str = EVERYONE
    ticket: Any = None  # given back to the port with the packet's fate
    is_urgent: bool = False
    kind: Kind | None = None  # one of the port's `other_kinds`


class Port(ABC):
    """One way for programs to use the link. It queues their packets until the link takes them.

    No method may block: a slow or vanished program must cost the node nothing.
    """

    kind: ClassVar[Kind]
    other_kinds: ClassVar[tuple[Kind, ...]] = ()  # it overhears these, and is not delivered them
    names_destinations: ClassVar[bool] = False  # if so, the link seeks out the nodes that confirm

    def __init__(self, drops: DropCounter) -> None:
        self.drops = drops  # the link's, which the metrics show
        # Set by the link: whether it can take a packet for this destination, urgent or not.
        self.has_room: Callable[[str, bool], bool] = lambda destination, is_urgent: True

    def poll(self) -> None:  # noqa: B027 - optional hook
        """Do a bounded amount of I/O. Called after each slot, and at least ten times a second."""

    @abstractmethod
    def wants_frame(self) -> bool:
        """Whether a packet is waiting that is worth starting a frame for."""

    @abstractmethod
    def take(self) -> Outgoing | None:
        """The next packet to send, if there is one."""

    @abstractmethod
    def deliver(self, packet: Packet) -> None:
        """Pass up a packet of this port's kind that is meant for this node."""

    def overhear(self, packet: Packet) -> None:  # noqa: B027 - optional hook
        """A packet of this port's kind was heard, whoever it is meant for."""

    def finished(self, ticket: Any, acknowledged: bool) -> None:  # noqa: B027 - optional hook
        """Called once for each packet taken, in order, unless its destination confirms packets.

        Acknowledged means that every piece was.
        """

    def fit(self, frame_bytes: int) -> None:  # noqa: B027 - optional hook
        """The link has chosen this size for its frames."""

    def count_slot(self) -> None:  # noqa: B027 - optional hook
        """A slot has passed."""

    def metrics(self) -> Sequence[MetricFamily]:
        return ()

    def save(self) -> State:
        """Entries for the checkpoint, under names that no other port uses."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """`state` may lack this port's entries."""
