"""The side that has the file."""

import hashlib
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from kiss_base.errors import InputError, RunError
from node_agent.application.client import Client, QueueFullError
from node_agent.application.messages import Fate
from node_agent.application.transfer import packets
from node_agent.application.transfer.packets import Goodbye, Offer, Packet, Piece, Verdict, Want

_OFFER_AGAIN_S = 1.0
_TURN_S = 0.05


class Sender:
    """`run` returns once the receiver has checked and stored the file."""

    def __init__(self, node: Client, data: bytes, to: str, timeout: float) -> None:
        needed = packets.overhead(Offer) + len(to)
        if node.max_payload < needed:
            raise InputError(
                f"a transfer needs payloads of {needed} bytes, and this node's limit is "
                f"{node.max_payload}; raise application.frame_bytes"
            )
        if to == node.node_id:
            raise InputError(f"{to} is the sending node itself, which does not hear its own frames")
        self.sha256 = hashlib.sha256(data).digest()
        self.piece_bytes = node.max_payload - packets.overhead(Piece)
        self.pieces = -(-len(data) // self.piece_bytes)
        self.pieces_sent = 0
        self._node = node
        self._data = data
        self._to = to
        self._timeout = timeout
        self._transfer = secrets.token_bytes(packets.ID_BYTES)

    def run(self, on_progress: Callable[[int, int], None]) -> None:
        round_ = 0
        while isinstance(answer := self._ask(round_), Want):
            on_progress(min(answer.first * self.piece_bytes, len(self._data)), len(self._data))
            bits = int.from_bytes(answer.tail, "little")
            last = min(answer.first + bits.bit_length(), self.pieces)
            self._send_pieces(
                [n for n in range(answer.first, last) if bits >> n - answer.first & 1]
            )
            round_ += 1
        with suppress(RunError):  # a courtesy: without it the receiver only waits a little longer
            self._node.send(packets.pack(self._transfer, Goodbye()), _OFFER_AGAIN_S)
        if not answer.stored:
            raise RunError(f"node {self._to} did not store the file; `kiss receive` there says why")

    def _ask(self, round_: int) -> Want | Verdict:
        offer = Offer(round_, len(self._data), self.piece_bytes, self.sha256, self._to.encode())
        deadline = time.monotonic() + self._timeout
        ticket, next_offer, delivered = None, 0.0, False
        while (now := time.monotonic()) < deadline:
            if ticket is None and now >= next_offer:
                ticket = self._try_to_send(offer)
            while notice := self._node.notice(0):
                if notice.ticket == ticket:
                    acknowledged = notice.fate is Fate.DELIVERED
                    delivered |= acknowledged
                    ticket, next_offer = None, now + _OFFER_AGAIN_S * acknowledged
            frame = self._node.receive(_TURN_S)
            heard = frame and frame.sender == self._to and packets.unpack(frame.payload)
            if heard and heard[0] == self._transfer:
                answer = heard[1]
                if isinstance(answer, Verdict) or (
                    isinstance(answer, Want) and answer.round == round_
                ):
                    return answer
        if not delivered:
            raise self._blocked()
        raise RunError(
            f"node {self._to} has not answered for {self._timeout:g} s; "
            "is `kiss receive` running there, and is the node in range?"
        )

    def _send_pieces(self, numbers: list[int]) -> None:
        """Until each is acknowledged."""
        unsent = deque(numbers)
        in_node: dict[int, int] = {}
        deadline = time.monotonic() + self._timeout
        while unsent or in_node:
            if time.monotonic() >= deadline:
                raise self._blocked()
            if unsent:
                start = unsent[0] * self.piece_bytes
                piece = Piece(unsent[0], self._data[start : start + self.piece_bytes])
                if (ticket := self._try_to_send(piece)) is not None:
                    in_node[ticket] = unsent.popleft()
                    self.pieces_sent += 1
            while notice := self._node.notice(0 if unsent or not in_node else _TURN_S):
                number = in_node.pop(notice.ticket, None)
                if number is not None and notice.fate is Fate.DELIVERED:
                    deadline = time.monotonic() + self._timeout
                elif number is not None:
                    unsent.append(number)

    def _try_to_send(self, packet: Packet) -> int | None:
        try:
            return self._node.send(packets.pack(self._transfer, packet), _TURN_S)
        except QueueFullError:
            return None

    def _blocked(self) -> RunError:
        return RunError(
            f"node {self._node.node_id} has got no frame through for {self._timeout:g} s; is it "
            "on a running channel, and does application.frame_bytes fit its radio?"
        )
