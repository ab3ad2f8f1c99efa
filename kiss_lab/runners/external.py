"""The channel and its stations, stepped by a learner outside them. It needs no PettingZoo."""

from collections.abc import Mapping
from typing import Any

from channel_emulator.record import SlotRecord
from kiss_base.errors import RunError
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import RunPlan
from node_agent.node import Node
from node_agent.policies.base import Policy
from node_agent.settings.plugins import PLUGINS
from node_agent.types import Action, Observation, Step
from slot_protocol import ChannelMessage, End, Feedback, Welcome


class External(Policy):
    """Takes the action that it is given, and keeps what came of it."""

    action: Action | None = None
    step: Step | None = None

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if self.action is None:
            raise RunError("this policy takes its actions from the PettingZoo environment")
        return self.action

    def learn(self, step: Step) -> None:
        self.step = step


EXTERNAL = f"{External.__module__}:{External.__name__}"


class _WaitingNode(Node):
    """A `Node` answers feedback at once with its next action. This one waits to be asked."""

    def receive(self, message: ChannelMessage, now: float, behind: bool = False) -> None:
        if isinstance(message, Feedback):
            self._apply_feedback(message.result, message.frame)
        elif isinstance(message, Welcome | End):
            self.joined = isinstance(message, Welcome)


class SteeredNetwork(Network):
    node_class = _WaitingNode

    def __init__(self, plan: RunPlan) -> None:
        super().__init__(plan)
        self.external = {
            station.node_id: station.policy
            for station in self.stations
            if isinstance(station.policy, External)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank_network, (self.plan.plugins,), vars(self)

    @property
    def present(self) -> set[str]:
        return {node.station.node_id for node in self.nodes.values() if node.joined}

    def step_with(self, actions: Mapping[str, Action]) -> SlotRecord:
        """One slot. `actions` has every external node that is present."""
        for node_id, action in actions.items():
            self.external[node_id].action = action
        slot = self._channel.slot
        self._outgoing = [(each, self.nodes[each].station.act(slot)) for each in self.present]
        return self.step()


def _blank_network(plugins: list[tuple[str, str]]) -> SteeredNetwork:
    """Another process can find a class from a user's file only once it has loaded that file."""
    for kind, name in plugins:
        PLUGINS[kind].load(name)
    return SteeredNetwork.__new__(SteeredNetwork)
