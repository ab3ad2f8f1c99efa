"""The released path of node_agent.traffic."""

from kiss_base.moved import moved

moved(__name__, "node_agent.traffic")
