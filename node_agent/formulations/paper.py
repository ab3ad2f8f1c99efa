"""The released path of node_agent.methods.paper.formulation."""

from kiss_base.moved import moved

moved(__name__, "node_agent.methods.paper.formulation")
