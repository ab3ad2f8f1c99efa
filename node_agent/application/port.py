"""What the link layer asks of a port."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from kiss_base.logs import DropCounter
from kiss_base.monitoring import MetricFamily
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.types import State


class Outgoing(NamedTuple):
    payload: bytes  # at most MAX_PACKET_BYTES
    destination: str = EVERYONE
    ticket: Any = None  # given back to the port with the packet's fate


class Port(ABC):
    """One way for programs to use the link. It queues their packets until the link takes them.

    No method may block: a slow or vanished program must cost the node nothing.
    """

    kind: ClassVar[Kind]

    def __init__(self, drops: DropCounter) -> None:
        self.drops = drops  # the link's, which the metrics show

    @abstractmethod
    def poll(self) -> None:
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
        """Called once for each packet taken, in order. Acknowledged means that every piece was."""

    def count_slot(self) -> None:  # noqa: B027 - optional hook
        """A slot has passed."""

    def metrics(self) -> Sequence[MetricFamily]:
        return ()

    def save(self) -> State:
        """Entries for the checkpoint, under names that no other port uses."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """`state` may lack this port's entries."""
