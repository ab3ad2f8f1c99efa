"""A MAC and its policy: the shaded box of the paper's Algorithm 1."""

from typing import NoReturn

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.seeds import random_stream
from node_agent.mac import Mac
from node_agent.options import Options
from node_agent.policies.base import Action, PolicyContext, State
from node_agent.policies.registry import policy_class
from node_agent.reward import Reward
from node_agent.settings import NodeSettings
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import Traffic, make_traffic
from slot_protocol import Act, Result

_ACTIONS = _TX, _SENSE = Action.TX, Action.SENSE


class Station:
    """Everything that one node knows. It can be saved between any two calls."""

    def __init__(
        self, node_id: str, seed: int, settings: NodeSettings, traffic: Traffic | None = None
    ) -> None:
        self.node_id = node_id
        self.seed = seed
        self.settings = settings
        self._streams = {
            purpose: random_stream(seed, node_id, purpose)
            for purpose in ("traffic", "reward", "policy")
        }
        self.mac = Mac(
            settings.mac,
            Reward(settings.reward, self._streams["reward"]),
            traffic or make_traffic(settings.traffic, self._streams["traffic"], node_id),
        )
        # An arrival rate can be a share of the network's load, and so betray the node count.
        self.options = Options(settings.options)
        shown = settings.model_copy(update={"traffic": TrafficSettings(), "options": self.options})
        policy = policy_class(settings.policy)
        try:
            self.policy = policy(PolicyContext(shown, self._streams["policy"]))
        except Exception as error:
            self._blame_policy(error)
        self.result_counts = [0] * len(Result)
        self.updates = 0
        self.skipped_updates = 0
        # A decision stands until its slot is settled, so asking again draws no randomness.
        self._decision: Action | None = None

    def act(self, slot: int) -> Act:
        if self._decision is None:
            policy = self.policy
            clock = slot if policy.reads_clock else None
            try:
                choice = policy.choose(self.mac.observation, clock)
            except Exception as error:
                self._blame_policy(error)
            self._decision = _SENSE if choice is _SENSE else self._permitted(choice)
        return self.mac.act(self._decision, slot)

    def _permitted(self, choice: object) -> Action:
        if isinstance(choice, bool) or choice not in _ACTIONS:
            raise RunError(f"policy {self.settings.policy} chose {choice!r}, not an Action")
        return self.mac.permitted(_TX if choice == _TX else _SENSE)

    def settle(self, result: Result, frame: bytes | None = None) -> None:
        action = Action.SENSE if self._decision is None else self._decision
        self._decision = None
        self.result_counts[result] += 1
        step = self.mac.settle(action, result, frame)
        try:
            self.policy.learn(step)
        except Exception as error:
            self._blame_policy(error)

    def train(self, updates: int) -> None:
        try:
            self.policy.train(updates)
        except Exception as error:
            self._blame_policy(error)
        self.policy.owed_updates -= updates
        self.updates += updates

    def skip_updates(self, updates: int) -> None:
        self.policy.owed_updates -= updates
        self.skipped_updates += updates

    def _blame_policy(self, error: Exception) -> NoReturn:
        if isinstance(error, InputError | RunError | MemoryError):
            raise error
        raise RunError(describe_exception(error)) from error

    def save(self) -> State:
        mac = self.mac.save()  # this and the policy give back what they drew ahead
        try:
            policy = self.policy.save()
        except Exception as error:
            self._blame_policy(error)
        return {
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
            "mac": mac,
            "policy": policy,
            "decision": self._decision,
            "result_counts": list(self.result_counts),
            "updates": self.updates,
            "owed_updates": self.policy.owed_updates,
            "skipped_updates": self.skipped_updates,
        }

    def restore(self, state: State) -> None:
        self.mac.restore(state["mac"])
        saved_policy = state["policy"]
        try:
            self.policy.restore(saved_policy)
        except InputError:
            raise
        except Exception as error:
            raise InputError(describe_exception(error)) from error
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
        self._decision = None if state["decision"] is None else Action(state["decision"])
        self.result_counts = list(state["result_counts"])
        self.updates = state["updates"]
        self.policy.owed_updates = state["owed_updates"]
        self.skipped_updates = state["skipped_updates"]
