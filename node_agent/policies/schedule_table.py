"""The released path of node_agent.methods.schedule.fixed_rule."""

from kiss_base.moved import moved

moved(__name__, "node_agent.methods.schedule.fixed_rule")
