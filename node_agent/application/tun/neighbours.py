"""Which node has which IP address, learned as a bridge learns: from the sources that it hears."""

from node_agent.application.packet import EVERYONE
from node_agent.application.tun.ip import is_multicast

MAX_ADDRESSES = 4096
LIFETIME_S = 30.0  # so long may packets go astray after an address has moved to a silent node
ASK_AFTER_S, ASK_EVERY_S = 20.0, 1.0
_ASKED_AT_ONCE = 16


class Neighbours:
    def __init__(self) -> None:
        self._heard: dict[bytes, tuple[str, float]] = {}  # the one heard longest ago comes first
        self._asked: set[bytes] = set()
        self._may_ask_again = 0.0

    def learn(self, address: bytes, node_id: str, now: float) -> None:
        if is_multicast(address):
            return
        self._heard.pop(address, None)
        self._heard[address] = node_id, now
        if len(self._heard) > MAX_ADDRESSES:
            del self._heard[next(iter(self._heard))]

    def should_ask(self, address: bytes, now: float) -> bool:
        """A host that only listens is never heard. It is asked before its entry runs out."""
        if address in self._heard and now - self._heard[address][1] < ASK_AFTER_S:
            return False
        if now >= self._may_ask_again:
            self._asked, self._may_ask_again = set(), now + ASK_EVERY_S
        if address in self._asked or len(self._asked) >= _ASKED_AT_ONCE:
            return False
        self._asked.add(address)
        return True

    def owner(self, address: bytes, now: float) -> str:
        """EVERYONE for an unknown address, as a broadcast address is: no packet comes from it."""
        node_id, heard_at = self._heard.get(address, (EVERYONE, now))
        return node_id if now - heard_at < LIFETIME_S else EVERYONE
