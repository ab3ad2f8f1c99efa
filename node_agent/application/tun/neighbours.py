"""Which node has which IP address, learned as a bridge learns: from the sources that it hears."""

from node_agent.application.packet import EVERYONE
from node_agent.application.tun.ip import is_multicast

MAX_ADDRESSES = 4096
LIFETIME_S = 30.0  # so long may packets go astray after an address has moved to a silent node


class Neighbours:
    def __init__(self) -> None:
        self._heard: dict[bytes, tuple[str, float]] = {}  # the one heard longest ago comes first

    def learn(self, address: bytes, node_id: str, now: float) -> None:
        if is_multicast(address):
            return
        self._heard.pop(address, None)
        self._heard[address] = node_id, now
        if len(self._heard) > MAX_ADDRESSES:
            del self._heard[next(iter(self._heard))]

    def owner(self, address: bytes, now: float) -> str:
        """EVERYONE for an unknown address, as a broadcast address is: no packet comes from it."""
        node_id, heard_at = self._heard.get(address, (EVERYONE, now))
        return node_id if now - heard_at < LIFETIME_S else EVERYONE
