"""The released path of node_agent.methods.schedule.graph."""

from kiss_base.moved import moved

moved(__name__, "node_agent.methods.schedule.graph")
