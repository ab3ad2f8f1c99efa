"""A node's rules as expressions that Python and JavaScript read alike.

A plain file's host is given their text. The graph, and so the C, come from running that text on
tensors. Tests hold the MAC's rules here to node_agent.mac.
"""

from typing import Any, NamedTuple

from node_agent.exported.arithmetic import Tensor, exp, maximum, minimum, where
from node_agent.exported.slot import LARGEST_COUNT, Slot
from node_agent.mac.settings import MacSettings

EVENTS = {
    "idle": "The node sensed, and nobody transmitted.",
    "success": "The node sensed, and heard another node's transmission succeed.",
    "collision": "The node sensed, and heard a collision.",
    "ack": "The node transmitted, and was acknowledged.",
    "no_ack": "The node transmitted, and was not acknowledged.",
    "missed": "The node neither sensed nor transmitted. Exactly one of these six is 1.",
    "had_frame": "A frame was waiting when the slot began.",
}

_MAC_RULES = [
    "sent = ack + no_ack",
    "channel = where(idle, 0, where(success, 1, -1))",
    "kept_waiting = had_frame * (1 - sent)",
]
_DROPPING_RULES = [
    "frame_done = had_frame * where(retries >= max_retries, sent, ack)",
    "retries = where(frame_done, 0, retries + had_frame * sent)",
]
_KEEPING_RULES = [
    "frame_done = had_frame * ack",
    "count_ends = had_frame * where(retries >= max_retries, sent, ack)",
    "retries = where(count_ends, 0, retries + had_frame * sent)",
]
_FUNCTIONS = {"exp": exp, "min": minimum, "max": maximum, "where": where}


class Rules(NamedTuple):
    constants: dict[str, float]
    state: dict[str, float]  # the first values; one that is an int stays a whole number
    after_slot: list[str]


def mac_rules(mac: MacSettings) -> Rules:
    retry_rules = _DROPPING_RULES if mac.drop_at_retry_limit else _KEEPING_RULES
    state: dict[str, float] = {"channel": -1, "retries": 0}
    return Rules({"max_retries": mac.max_retries}, state, [*_MAC_RULES, *retry_rules])


def transmit_rule(mac: MacSettings) -> str:
    conditions = ["(channel == 0)"] if mac.listen_before_talk else []
    conditions += [] if mac.empty_transmissions else ["has_frame"]
    return " * ".join(conditions) or "1"


def may_transmit(slot: Slot, mac: MacSettings) -> Tensor:
    names = {"channel": slot.recall("channel"), "has_frame": slot.has_frame}
    allowed: Tensor = slot.constant(1) * eval(transmit_rule(mac), names)
    return allowed


def follow(slot: Slot, rules: Rules) -> dict[str, Any]:
    """Do what a host does after a slot, and return all that the assignments name.

    The expressions are a method's own text, and take only numbers from the settings.
    """
    names: dict[str, Any] = _FUNCTIONS | rules.constants
    names |= {event: getattr(slot, event) for event in (*EVENTS, "kept_waiting")}
    for name, first in rules.state.items():
        most = LARGEST_COUNT if isinstance(first, int) else None
        names[name] = slot.recall(name, first=first, most=most)
    exec("\n".join(rules.after_slot), names)
    slot.keep(**{name: names[name] for name in rules.state})
    return names
