"""Which node each sender in a file becomes."""

from collections.abc import Sequence
from typing import NamedTuple

from node_agent.traffic.rows import Sender


class Numbering(NamedTuple):
    node_of: dict[Sender, str]  # without the senders that are unknown
    # For each node, what the file calls it and then its other addresses. Empty if it has ids.
    addresses: dict[str, list[str]]


def number_senders(senders: Sequence[Sender]) -> Numbering:
    """Addresses become nodes 0, 1, ... in the order of `senders`, and ids stay as they are."""
    if any(sender.node_id and not sender.address for sender in senders):
        return Numbering({sender: sender.node_id for sender in senders}, {})
    known = [sender for sender in senders if any(sender)]
    if all(sender.address.isdecimal() and not sender.mac for sender in known):
        return Numbering({sender: sender.address for sender in known}, {})

    # A MAC address is one radio, whatever IP addresses it has or forwards for. A capture with
    # only one was taken behind a router or made up, and its IP addresses say more.
    by_mac = len({sender.mac for sender in known} - {""}) > 1
    # A host may show its MAC address on one interface and not on another.
    mac_of = {sender.address: sender.mac for sender in reversed(known) if sender.mac}
    numbers: dict[str, str] = {}
    names: dict[str, dict[str, None]] = {}
    node_of = {}
    for sender in known:
        mac = sender.mac or mac_of.get(sender.address, "")
        key = (mac or sender.address) if by_mac else (sender.address or mac)
        node = node_of[sender] = numbers.setdefault(key, str(len(numbers)))
        names.setdefault(node, {}).update(dict.fromkeys((key, sender.address, sender.node_id)))
    return Numbering(node_of, {node: list(filter(None, own)) for node, own in names.items()})
