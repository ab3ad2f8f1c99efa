"""The released path of node_agent.mac.ordering."""

from kiss_base.moved import moved

moved(__name__, "node_agent.mac.ordering")
