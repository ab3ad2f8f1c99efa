"""The channel and its stations, stepped by a learner outside them. It needs no PettingZoo."""

from collections.abc import Mapping
from typing import Any

from channel_emulator.channel import Channel
from channel_emulator.media.factory import make_medium
from channel_emulator.record import SlotRecord
from kiss_base.errors import RunError
from kiss_lab.runs.plan import RunPlan
from node_agent.policies.base import Policy
from node_agent.settings.plugins import POLICIES
from node_agent.station import Station
from node_agent.types import Action, Observation, Step
from slot_protocol import End, Feedback, Join, NodeMessage, Welcome


class External(Policy):
    """Does what it is told, and keeps what came of it."""

    action: Action | None = None
    step: Step | None = None

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if self.action is None:
            raise RunError("this policy takes its actions from the PettingZoo environment")
        return self.action

    def learn(self, step: Step) -> None:
        self.step = step


EXTERNAL = f"{External.__module__}:{External.__name__}"


class SteeredNetwork:
    """Unlike a `Node`, which answers feedback at once, a station here waits for its action."""

    def __init__(self, plan: RunPlan) -> None:
        self.stations = {
            node.node_id: Station(node.node_id, plan.seed, node.settings) for node in plan.nodes
        }
        self.external = {
            node_id: station.policy
            for node_id, station in self.stations.items()
            if isinstance(station.policy, External)
        }
        self.present: set[str] = set()
        self._records: list[SlotRecord] = []
        self._channel = Channel(
            make_medium(plan.settings.channel, plan.seed),
            plan.settings.emulator,
            self._keep,
            nodes=len(plan.nodes),
            slots=plan.slots,
            schedule=plan.schedule,
        )
        self._deliver({node_id: Join(node_id, 0) for node_id in self.stations})

    def __reduce__(self) -> tuple[Any, ...]:
        policies = sorted({station.settings.policy for station in self.stations.values()})
        return _blank_network, (policies,), vars(self)

    @property
    def finished(self) -> bool:
        return self._channel.finished

    def step(self, actions: Mapping[str, Action]) -> SlotRecord:
        """One slot. `actions` has every external node that is present."""
        for node_id, action in actions.items():
            self.external[node_id].action = action
        slot = self._channel.slot
        self._deliver({node_id: self.stations[node_id].act(slot) for node_id in self.present})
        return self._records.pop()

    def _keep(self, record: SlotRecord) -> None:
        # Not `list.append` itself, which a deep copy would leave bound to the original's list.
        self._records.append(record)

    def _deliver(self, messages: Mapping[str, NodeMessage]) -> None:
        for sender, message in messages.items():
            for peer, reply in self._channel.receive(sender, message, 0.0):
                station = self.stations[str(peer)]
                if isinstance(reply, Feedback):
                    station.apply_feedback(reply.result, reply.frame)
                    if station.policy.owed_updates:
                        station.train(station.policy.owed_updates)
                elif isinstance(reply, Welcome):
                    self.present.add(station.node_id)
                elif isinstance(reply, End):
                    self.present.discard(station.node_id)


def _blank_network(policies: list[str]) -> SteeredNetwork:
    """Another process can find a class from a user's file only once it has loaded that file."""
    for name in policies:
        POLICIES.load(name)
    return SteeredNetwork.__new__(SteeredNetwork)
