"""One node's part in a run."""

from dataclasses import dataclass

from node_agent.settings import NodeSettings
from slot_protocol.roster import ActivePeriod


@dataclass(frozen=True)
class NodePlan:
    node_id: str
    group: str
    settings: NodeSettings
    active: ActivePeriod
