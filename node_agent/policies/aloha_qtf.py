"""ALOHA-QTF: ALOHA-QT that counts the senders that it hears, and steers toward an equal share."""

import math
from collections import Counter

from node_agent.policies.aloha_qt import AlohaQt
from node_agent.policies.base import PolicyContext, SenderAwarePolicy
from node_agent.types import ACK, COLLISION, NO_ACK, SUCCESS, State, Step

# Senders with no id. No node's id has a space in it.
_SELF = "this node"
_UNSIGNED = "unsigned frames"


class AlohaQtf(AlohaQt, SenderAwarePolicy):
    section = "aloha_qtf"

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._sender = _UNSIGNED  # of this slot's frame, from `hear` until `learn`
        self._senders: list[str | None] = [None] * self._cycle  # the last cycle's, by phase
        self._slots_of: Counter[str] = Counter()

    def hear(self, sender: str | None) -> None:
        self._sender = sender or _UNSIGNED

    def learn(self, step: Step) -> None:
        phase = self._phase
        super().learn(step)
        sender = None
        if step.result is SUCCESS:
            sender = self._sender
        elif step.result is ACK:
            sender = _SELF
        elif step.result is COLLISION or step.result is NO_ACK:
            sender = f"collision at {phase}"  # so each counts as one more sender
        self._sender = _UNSIGNED
        if sender != self._senders[phase]:
            self._replace_sender(phase, sender)

    def _replace_sender(self, phase: int, sender: str | None) -> None:
        old, self._senders[phase] = self._senders[phase], sender
        if sender is not None:
            self._slots_of[sender] += 1
        if old is not None:
            self._slots_of[old] -= 1
            if not self._slots_of[old]:
                del self._slots_of[old]

    def _demand(self) -> float:
        """The slots that the node asks for, as a multiple of an equal share."""
        return (len(self._slots_of) or 1) * self._wanted.bit_count() / self._cycle

    def _exponent(self, step: Step) -> float:
        exponent, demand = super()._exponent(step), self._demand()
        if exponent > 0:
            return exponent * max(0.0, 1 - demand * demand)
        return exponent * min(1.0, math.sqrt(demand))

    def _gives_up(self) -> bool:
        return self._demand() > 1 and super()._gives_up()

    def save(self) -> State:
        return super().save() | {"senders": list(self._senders)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._senders = list(state["senders"])
        self._slots_of = Counter(sender for sender in self._senders if sender is not None)
