"""A node with no policy: the test says what it does in each slot, and what comes of that."""

import numpy as np

from node_agent import Action, FormulationContext, NodeSettings
from node_agent.formulations.observer import Observer
from node_agent.mac.mac import Mac
from node_agent.mac.sensing import sensed
from node_agent.traffic.sources import Saturated


class ScriptedNode:
    def __init__(self, traffic=None, **settings):
        self.settings = NodeSettings(**settings)
        self.mac = Mac(self.settings.mac, traffic or Saturated())
        context = FormulationContext(self.settings, np.random.default_rng(1))
        self.observer = Observer(context, self.mac.last_slot)

    @property
    def observation(self):
        return self.observer.observation

    def play(self, action, result):
        result, _ = sensed(self.settings.mac.sensing, result, None)
        self.observer.update(self.mac.apply_feedback(action is Action.TX, result))
        return self.observer.last_step()
