"""A network that counts each decision of its nodes under the state in which it was made."""

from collections.abc import Sequence

from channel_emulator.record import SlotRecord
from kiss_lab.explain.features import FeatureVisits
from kiss_lab.explain.situations import BUSY_FROM, table_cell
from kiss_lab.explain.visits import Visits
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import RunPlan
from node_agent.policies.exported import ExportedPolicy, StatefulHost
from node_agent.policies.table import SCHEDULE_CASES
from node_agent.settings.plugins import PAPER_LIKE
from node_agent.station import Station


class WatchedNetwork(Network):
    def __init__(self, plan: RunPlan) -> None:
        super().__init__(plan)
        formulation = plan.settings.formulation_name
        self.features = self.stations[0].observer.features
        self.visits: Visits | FeatureVisits = (
            Visits.empty(plan.settings.effective_mac.pacing)
            if formulation in PAPER_LIKE
            else FeatureVisits(self.features, formulation)
        )
        self.schedule_cells: list[list[list[int]]] | None = None  # as `Counts`, [case, busy bin]
        if formulation == "schedule":
            self.schedule_cells = [[[0, 0] for _ in BUSY_FROM] for _ in SCHEDULE_CASES]

    def step(self) -> SlotRecord:
        # Each node has already chosen its action for this slot, from the observation it holds now.
        visits = self.visits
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
            visits.add(features, node_id in senders)
            # A table runs under the MAC's rules too, so it must not hold their effect as well.
            if self.schedule_cells is not None and allowed:
                case, column = table_cell(features)
                cell = self.schedule_cells[case][column]
                cell[0] += 1
                cell[1] += node_id in senders
        return record


def _features(station: Station) -> Sequence[float]:
    """A stateful file that runs as it is makes its own draws, and so has its own features."""
    policy = station.policy
    if isinstance(policy, ExportedPolicy) and isinstance(policy.host, StatefulHost):
        return list(policy.host.features)
    return station.observer.observation.features
