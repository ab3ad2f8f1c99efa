"""The released path of these names."""

from node_agent.methods.schedule.method import SITUATIONS, ScheduleMethod
from node_agent.methods.schedule.table import BUSY_FROM, ScheduleLookup
from node_agent.settings import NodeSettings

situation, table_cell = ScheduleMethod(NodeSettings()).situation, ScheduleLookup.cell
__all__ = ["BUSY_FROM", "SITUATIONS", "situation", "table_cell"]
