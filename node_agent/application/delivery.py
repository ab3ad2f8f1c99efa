"""Getting a packet to one node: who confirms, by which path, and what must go again. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from node_agent.application.envelopes import DIRECT, Confirmation, Numbered
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.application.streams import MAX_TRIES, Inbox, Outbox, Unconfirmed

MAX_PEERS = 1024
MAX_INBOXES = 2 * MAX_PEERS
MAX_PACKETS = 1024  # that wait for a confirmation, and as many again that wait behind a gap
HELLO_EVERY_SLOTS = 50
GAP_PATIENCE_SLOTS = 4096  # the sender may have given up, and have no more to say
_SILENCES_ON_A_PATH = 3


@dataclass
class Parcel:
    """A packet on its way into frames. `left` is told whether the access point had all of it."""

    kind: int
    rest: bytes  # what no frame has carried yet
    left: Callable[[bool], None] = lambda acknowledged: None
    is_bare: bool = False
    failed: bool = False  # whether `left` has been told so, at the loss of an earlier piece


@dataclass(eq=False)
class _Peer:
    """A node that confirms. Urgent packets have their own stream, so that no gap holds them up."""

    node_id: str
    via: str
    relay: str  # the last through which it was heard
    outboxes: dict[bool, Outbox] = field(default_factory=dict)


class Delivery:
    """Confirmations go from end to end, so a relay keeps no state and may restart or be replaced.

    A node of release 0.2.0 never becomes a peer, so it is sent only the packets that it knows.
    """

    def __init__(
        self, node_id: str, deliver: Callable[[Packet], None], on_drop: Callable[[str], None]
    ) -> None:
        self.counts = {"confirmed": 0, "resent": 0}
        self._node_id, self._deliver, self._on_drop = node_id, deliver, on_drop
        self._slot = 0
        self._peers: dict[str, _Peer] = {}  # the one heard longest ago comes first
        self._busy: dict[Outbox, _Peer] = {}  # the outboxes that may have packets
        self._inboxes: dict[tuple[str, bytes], Inbox] = {}  # by sender and stream, stalest first
        self._owed: dict[tuple[str, bytes], Inbox] = {}  # those that have yet to confirm
        self._gapped: dict[tuple[str, bytes], Inbox] = {}  # those that hold packets
        self._next_hello = 0
        self._owed_hello: bytes | None = None

    @property
    def paths(self) -> dict[str, int]:
        relayed = sum(peer.via != DIRECT for peer in self._peers.values())
        return {"direct": len(self._peers) - relayed, "relay": relayed}

    def count_slot(self) -> None:
        self._slot += 1
        for outbox, peer in list(self._busy.items()):
            if not outbox.packets:
                del self._busy[outbox]
            elif outbox.times_out(self._slot) and outbox.silences % _SILENCES_ON_A_PATH == 0:
                peer.via = peer.relay if peer.via == DIRECT else DIRECT
                self._owed_hello = peer.node_id.encode()  # any relay carries it, and the answer
        for key, inbox in list(self._gapped.items()):
            if self._slot - inbox.heard_in > GAP_PATIENCE_SLOTS:
                self._close_gaps(key)

    def confirms(self, destination: str) -> bool:
        return destination in self._peers

    def has_room(self, destination: str, is_urgent: bool) -> bool:
        if (peer := self._peers.get(destination)) is None:
            return True
        if sum(len(outbox.packets) for outbox in self._busy) >= MAX_PACKETS:
            return False
        return is_urgent not in peer.outboxes or peer.outboxes[is_urgent].has_room

    def send(self, packet: Packet, is_urgent: bool) -> Parcel:
        """Its destination must confirm, and have room."""
        peer = self._peers[packet.destination]
        if is_urgent not in peer.outboxes:
            peer.outboxes[is_urgent] = Outbox(is_urgent)
        outbox = peer.outboxes[is_urgent]
        self._busy[outbox] = peer
        return self._transmit(peer, outbox, outbox.add(packet.kind, packet.payload))

    def _transmit(self, peer: _Peer, outbox: Outbox, packet: Unconfirmed) -> Parcel:
        numbered = outbox.transmit(packet, peer.via)
        left = partial(outbox.left, packet, numbered.serial)
        return Parcel(
            Kind.NUMBERED,
            Packet(Kind.NUMBERED, self._node_id, peer.node_id, numbered.pack()).pack(),
            lambda acknowledged: left(self._slot, acknowledged),
        )

    def repeat(self) -> Parcel | None:
        for outbox, peer in sorted(self._busy.items(), key=lambda each: not each[0].is_urgent):
            while lost := next((each for each in outbox.packets.values() if each.is_lost), None):
                if lost.tries < MAX_TRIES:
                    self.counts["resent"] += 1
                    return self._transmit(peer, outbox, lost)
                if outbox.silences >= _SILENCES_ON_A_PATH:  # gone, or back on an earlier release
                    self._forget(peer)
                else:
                    del outbox.packets[lost.number]
                    self._on_drop("unconfirmed")
        return None

    def _forget(self, peer: _Peer) -> None:
        del self._peers[peer.node_id]
        for outbox in peer.outboxes.values():
            while outbox.packets:
                outbox.packets.popitem()
                self._on_drop("unconfirmed")

    def hello(self, asked: str) -> Packet | None:
        """To go before a packet that nobody will confirm. The node `asked` answers if it can."""
        if self._slot < self._next_hello:
            return None
        self._next_hello = self._slot + HELLO_EVERY_SLOTS
        return Packet(Kind.HELLO, self._node_id, EVERYONE, asked.encode())

    def answer(self, room: int | None = None) -> Parcel | None:
        """One that cannot wait, or, given the `room` left in a frame, any that fits."""
        if self._owed_hello is not None and room is None:
            asked, self._owed_hello = self._owed_hello, None
            return Parcel(Kind.HELLO, Packet(Kind.HELLO, self._node_id, EVERYONE, asked).pack())
        for (sender, stream), inbox in self._owed.items():
            if room is None and not inbox.is_due(self._slot):
                continue
            confirmation = inbox.confirmation(stream)
            packet = Packet(Kind.CONFIRMATION, self._node_id, sender, confirmation.pack()).pack()
            if room is None or len(packet) <= room:
                self._owed.pop((sender, stream)).confirmed()
                return Parcel(Kind.CONFIRMATION, packet)
        return None

    def hear_hello(self, packet: Packet, relay: str, is_new: bool) -> None:
        """`relay` passed it on. If it is new all the same, the sender itself was not heard."""
        peer = self._meet(packet.sender, relay)
        if is_new:
            peer.via = relay
            if packet.payload == self._node_id.encode():
                self._owed_hello = self._owed_hello or b""

    def hear_numbered(self, packet: Packet, numbered: Numbered, relay: str) -> None:
        self._meet(packet.sender, relay)
        if packet.destination != self._node_id:
            return
        key = packet.sender, numbered.stream
        if numbered.via not in (relay, self._node_id):  # taking it now would upset their order
            if key in self._inboxes and relay == DIRECT:
                self._inboxes[key].overhear(numbered)
            return
        inbox = self._inboxes.pop(key, None) or Inbox(numbered)
        self._inboxes[key] = self._owed[key] = inbox
        may_hold = sum(len(each.held) for each in self._gapped.values()) < MAX_PACKETS
        inside = numbered.inside(packet)
        for due in inbox.take(numbered._replace(via=relay), inside, self._slot, may_hold):
            self._deliver(due)
        if inbox.held:
            self._gapped[key] = inbox
        else:
            self._gapped.pop(key, None)
        if len(self._inboxes) > MAX_INBOXES:
            stalest = next(iter(self._inboxes))
            self._close_gaps(stalest)
            self._owed.pop(stalest, None)
            del self._inboxes[stalest]

    def _close_gaps(self, key: tuple[str, bytes]) -> None:
        if inbox := self._gapped.pop(key, None):
            for due in inbox.give_up():
                self._deliver(due)

    def hear_confirmation(self, packet: Packet, confirmation: Confirmation, relay: str) -> None:
        peer = self._meet(packet.sender, relay)
        if packet.destination != self._node_id:
            return
        for outbox in peer.outboxes.values():
            if outbox.stream == confirmation.stream:
                self.counts["confirmed"] += outbox.confirm(confirmation, self._slot)
                if confirmation.hears_directly and relay == DIRECT:  # so each hears the other
                    peer.via = DIRECT

    def _meet(self, node_id: str, relay: str) -> _Peer:
        peer = self._peers.pop(node_id, None) or _Peer(node_id, relay, relay)
        self._peers[node_id] = peer
        peer.relay = relay or peer.relay
        if len(self._peers) > MAX_PEERS:
            self._forget(next(iter(self._peers.values())))
        return peer
