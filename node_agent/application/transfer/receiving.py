"""The side that gets the file."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress

from kiss_base.errors import InputError, RunError
from kiss_base.wording import counted
from node_agent.application.client import Client, QueueFullError
from node_agent.application.transfer import packets
from node_agent.application.transfer.packets import Goodbye, Offer, Packet, Piece, Verdict, Want

# A sender that lacks the verdict asks again about once a second.
_LINGER_S = 10.0
_TURN_S = 0.05


class Receiver:
    """Takes the first file offered to this node, by `sender` if that is given."""

    def __init__(self, node: Client, sender: str | None, timeout: float) -> None:
        if node.max_payload <= packets.overhead(Want):
            raise InputError(
                f"a receiver needs payloads of {packets.overhead(Want) + 1} bytes, and this node's "
                f"limit is {node.max_payload}; raise application.frame_bytes"
            )
        if sender == node.node_id:
            raise InputError(
                f"{sender} is the receiving node itself, which does not hear its own frames"
            )
        self.sender = sender
        self._node = node
        self._timeout = timeout
        self._transfer: bytes | None = None
        self._reply_ticket: int | None = None

    def run(
        self,
        store: Callable[[bytes], None],
        on_progress: Callable[[int, int], None],
        on_stored: Callable[[bytes], None] = lambda _: None,
    ) -> None:
        """The sender hears of success once `store` has returned, even if `on_stored` fails."""
        offer = self._await_offer()
        try:
            data = self._collect(offer, on_progress)
            if hashlib.sha256(data).digest() != offer.sha256:
                raise RunError(
                    f"the file from node {self.sender} fails its checksum; send it again"
                )
            store(data)
        except (RunError, OSError):
            self._conclude(Verdict(stored=False), linger=0)
            raise
        try:
            on_stored(data)
        finally:
            self._conclude(Verdict(stored=True), linger=min(_LINGER_S, self._timeout))

    def _await_offer(self) -> Offer:
        deadline = time.monotonic() + self._timeout
        passed_over = ""
        while time.monotonic() < deadline:
            frame = self._node.receive(_TURN_S)
            if frame is None:
                continue
            match packets.unpack(frame.payload):
                case transfer, Offer() as offer if offer.piece_bytes:
                    to = offer.tail.decode(errors="replace")
                    if to == self._node.node_id and self.sender in (None, frame.sender):
                        self.sender, self._transfer = frame.sender, transfer
                        return offer
                    passed_over = f" (node {frame.sender} offered one to {to[:70]!r})"
        raise RunError(
            f"no file was offered in {self._timeout:g} s{passed_over}; run `kiss send FILE --to "
            f"{self._node.node_id}` at {f'node {self.sender}' if self.sender else 'another node'}"
        )

    def _collect(self, offer: Offer, on_progress: Callable[[int, int], None]) -> bytes:
        if offer.size > packets.MAX_FILE_BYTES:
            raise RunError(
                f"node {self.sender} offers {offer.size:,} bytes, and the limit is "
                f"{packets.MAX_FILE_BYTES:,}"
            )
        step = offer.piece_bytes
        data = bytearray(offer.size)
        have = bytearray(-(-offer.size // step))
        missing = len(have)
        deadline = time.monotonic() + self._timeout
        packet: Packet | None = offer
        while missing:
            if isinstance(packet, Offer):
                self._reply(self._want(packet.round, have))
            elif isinstance(packet, Piece) and have[packet.number : packet.number + 1] == b"\0":
                start = packet.number * step
                if len(packet.tail) == min(step, offer.size - start):
                    data[start : start + step] = packet.tail
                    have[packet.number] = 1
                    missing -= 1
                    deadline = time.monotonic() + self._timeout
                    on_progress(min((len(have) - missing) * step, offer.size), offer.size)
                    continue
            if time.monotonic() >= deadline:
                raise RunError(
                    f"nothing new has come from node {self.sender} for {self._timeout:g} s, with "
                    f"{missing:,} of {counted(len(have), 'piece')} missing; no file was written"
                )
            packet = self._next_packet()
        return bytes(data)

    def _want(self, round_: int, have: bytearray) -> Want:
        first = have.index(0)
        window = have[first : first + 8 * (self._node.max_payload - packets.overhead(Want))]
        bits = sum(1 << place for place, held in enumerate(window) if not held)
        return Want(round_, first, bits.to_bytes(-(-bits.bit_length() // 8), "little"))

    def _conclude(self, verdict: Verdict, linger: float) -> None:
        with suppress(RunError):  # the outcome here stands, even if the node has gone
            self._reply_ticket = None
            self._reply(verdict)
            latest = time.monotonic() + self._timeout
            quiet_at = time.monotonic() + linger
            while (now := time.monotonic()) < min(quiet_at, latest):
                packet = self._next_packet()
                if isinstance(packet, Goodbye):
                    return
                if isinstance(packet, Offer):
                    self._reply(verdict)
                if packet is not None or self._reply_ticket is not None:
                    quiet_at = now + linger

    def _next_packet(self) -> Packet | None:
        frame = self._node.receive(_TURN_S)
        while notice := self._node.notice(0):
            if notice.ticket == self._reply_ticket:
                self._reply_ticket = None
        heard = frame and frame.sender == self.sender and packets.unpack(frame.payload)
        return heard[1] if heard and heard[0] == self._transfer else None

    def _reply(self, packet: Packet) -> None:
        """One reply at a time: the sender asks again for any that is left out or lost."""
        if self._reply_ticket is None and self._transfer is not None:
            with suppress(QueueFullError):
                self._reply_ticket = self._node.send(packets.pack(self._transfer, packet), _TURN_S)
