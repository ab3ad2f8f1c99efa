"""The paper's five values, for a host, a graph and C."""

import math

from node_agent.exported.arithmetic import Tensor
from node_agent.exported.method import Method, Wait
from node_agent.exported.rules import Rules, follow
from node_agent.exported.slot import LARGEST_COUNT, Slot
from node_agent.policies.table import LookupTable


class PaperMethod(Method):
    table = LookupTable

    @property
    def wait(self) -> Wait:
        return Wait("idle_count", "idle_count", None, math.inf)

    def host_rules(self) -> Rules:
        return Rules({}, {"idle_count": 0}, ["idle_count = where(kept_waiting, idle_count + 1, 0)"])

    @property
    def host_values(self) -> dict[str, str]:
        plain = {"buffer": "has_frame", "channel": "channel", "retries": "retries"}
        return plain | {self.wait.name: self.wait.value, "action": "1 - sent"}

    def update(self, slot: Slot) -> None:
        names = follow(slot, self.host_rules()) | {"has_frame": 1}
        slot.declare("idle", most=LARGEST_COUNT if self.wait.due is None else None)
        slot.keep(idle=eval(self.wait.value, names), sent=slot.sent)

    def observe(self, slot: Slot) -> list[Tensor]:
        idle, action = slot.has_frame * slot.recall("idle"), ~slot.recall("sent")
        return [slot.has_frame, slot.recall("channel"), slot.retries, idle, action]
