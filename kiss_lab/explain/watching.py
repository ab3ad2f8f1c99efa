"""A network that counts each decision of its nodes under the state in which it was made."""

from collections.abc import Sequence

from channel_emulator.record import SlotRecord
from kiss_lab.explain.features import FeatureVisits
from kiss_lab.explain.visits import Visits
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import RunPlan
from node_agent.exported.description import Description
from node_agent.exported.method import Method
from node_agent.exported.study import Study
from node_agent.policies.exported import ExportedPolicy, StatefulHost
from node_agent.station import Station


class WatchedNetwork(Network):
    def __init__(self, plan: RunPlan, about: Description, method: Method) -> None:
        super().__init__(plan)
        self.features = self.stations[0].observer.features
        self.visits = (
            Visits.empty(method.wait) if method.wait else FeatureVisits(about.features, method)
        )
        self.study = method.study()

    def step(self) -> SlotRecord:
        # Each node has already chosen its action for this slot, from the observation it holds now.
        visits = self.visits
        if self.study:
            return self._step_with(self.study)
        if isinstance(visits, FeatureVisits):
            return self._step_by_feature(visits)
        before = [(each.node_id, each.observer.observation) for each in self.stations]
        record = super().step()
        senders = set(record.senders)
        for node_id, observation in before:
            visits.add(observation, node_id in senders)
        return record

    def _step_by_feature(self, visits: FeatureVisits) -> SlotRecord:
        before = [
            (each.node_id, _features(each), each.mac.may_transmit())
            for each in self.stations
            if each.mac.last_slot.has_frame
        ]
        record = super().step()
        senders = set(record.senders)
        for node_id, features, allowed in before:
            visits.add(features, node_id in senders, allowed)
        return record

    def _step_with(self, study: Study) -> SlotRecord:
        before = [
            (each, each.policy.host.memory, each.mac.last_slot.has_frame)
            for each in self.stations
            if isinstance(each.policy, ExportedPolicy)
            and isinstance(each.policy.host, StatefulHost)
        ]
        record = super().step()
        for station, memory, has_frame in before:
            study.add(station.node_id, memory, has_frame, station.mac.last_slot.result)
        return record


def _features(station: Station) -> Sequence[float]:
    """A stateful file that runs as it is makes its own draws, and so has its own features."""
    policy = station.policy
    if isinstance(policy, ExportedPolicy) and isinstance(policy.host, StatefulHost):
        return list(policy.host.features)
    return station.observer.observation.features
