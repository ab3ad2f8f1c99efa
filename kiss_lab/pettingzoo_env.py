"""A PettingZoo ParallelEnv over the emulator's channel and the nodes' own MAC and formulation."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from channel_emulator.record import SlotRecord
from channel_emulator.trace import TraceWriter
from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.logs import ensure_logs, log
from kiss_base.seeds import random_stream
from kiss_lab.runners.external import EXTERNAL, SteeredNetwork
from kiss_lab.runs.folder import claim, write_summary
from kiss_lab.runs.node_plan import NodePlan
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import read_scenario, with_values
from kiss_lab.settings.scenario_files import find_scenario
from kiss_lab.summary import summarise
from node_agent.exported.method import method_of
from node_agent.station import Station
from node_agent.types import Action

try:
    from gymnasium import spaces
    from pettingzoo import ParallelEnv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"this environment needs {error.name}: in a checkout, pip install '.[pettingzoo]'",
        name=error.name,
    ) from None

__all__ = ["EXTERNAL", "KissEnv", "PaddedEnv", "parallel_env"]

Array = NDArray[np.float32]
Infos = dict[str, dict[str, Any]]
Stepped = tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]


class KissEnv(ParallelEnv):  # type: ignore[misc]
    """One step is one slot. Every node is an agent, but those of a group that names a policy.

    `scenario` is a file or a shipped name. `settings` override it, and their keys may be dotted.
    A scenario can also be passed alone, in their place.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "kiss_mac_v0", "render_modes": ["ansi"]}

    def __init__(
        self,
        settings: Mapping[str, Any] | str | Path | None = None,
        *,
        scenario: str | Path | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "ansi"):
            raise InputError(f"render_mode is 'ansi' or None, not {render_mode!r}")
        ensure_logs()
        if isinstance(settings, str | os.PathLike) and scenario is None:
            scenario, settings = settings, None
        file = None if scenario is None else find_scenario(os.fspath(scenario))
        given = {} if file is None else read_scenario(file)
        given = with_values(given | {"policy": EXTERNAL}, settings)
        plan = plan_run(given)
        if plan.settings.emulator.slot_ms is not None:
            raise InputError("the environment runs in lockstep; drop emulator.slot_ms")
        if plan.settings.channel.feedback_delay:
            raise InputError(
                "a step of the environment gives its own slot's result, so drop "
                "channel.feedback_delay; a policy with takes_late_feedback can learn under it"
            )
        nodes = [
            node
            for node in plan.nodes
            if node.settings.policy == EXTERNAL and node.active.join < plan.slots
        ]
        if not nodes:
            raise InputError(
                "every node has a policy of its own, so there is no agent; "
                "set the policy of some to kiss_lab.pettingzoo_env.EXTERNAL"
            )
        plan.warn(Command.IN_PROCESS, file)
        self.render_mode = render_mode
        self.record: SlotRecord | None = None  # the latest slot, as in the trace
        self.agents: list[str] = []
        self._node_ids = {f"node_{node.node_id}": node.node_id for node in nodes}
        self.possible_agents = list(self._node_ids)
        boxes = [_observation_space(node, plan.slots) for node in nodes]
        self.observation_spaces = dict(zip(self.possible_agents, boxes, strict=True))
        self.action_spaces: dict[str, spaces.Discrete[np.int64]] = {
            agent: spaces.Discrete(len(Action)) for agent in self.possible_agents
        }
        self.state_space = spaces.Box(
            np.concatenate([box.low for box in boxes]), np.concatenate([box.high for box in boxes])
        )
        self._given = given
        self._next_seed = plan.seed
        self._running: SteeredNetwork | None = None
        self._trace: tuple[TraceWriter, Path] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A run folder holds one episode, so only the original goes on writing to it."""
        return vars(self) | {"_trace": None}

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> "spaces.Discrete[np.int64]":
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        """With `options={"out": DIR}`, the episode is kept as a run folder."""
        self.close()
        for key in (options or {}).keys() - {"out"}:
            log.warning(f"the option {key!r} has no effect: reset() reads only 'out'")
        plan = plan_run(self._given | {"seed": self._next_seed if seed is None else int(seed)})
        self._next_seed = int(random_stream(plan.seed, "environment", "episode").integers(2**32))
        self._running, self.record = SteeredNetwork(plan), None
        if options and options.get("out") is not None:
            folder = Path(options["out"])
            claim(folder, plan.settings, "choose another folder")
            self._trace = TraceWriter(folder), folder
        self._run_until_an_agent_is_present()
        observations = {agent: self._observe(agent) for agent in self.agents}
        return observations, {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> Stepped:
        network, acting = self._network, self.agents
        if not acting:
            raise InputError("the episode is over; call reset()")
        record = self._run_slot({self._node_ids[a]: _action_of(a, actions) for a in acting})
        truncated = network.finished
        self._run_until_an_agent_is_present()

        everyone = list(dict.fromkeys([*acting, *self.agents]))
        rewards = dict.fromkeys(everyone, 0.0)
        infos: Infos = {agent: {} for agent in everyone}
        for agent in acting:
            node_id = self._node_ids[agent]
            step = network.external[node_id].step
            assert step is not None
            rewards[agent] = float(step.reward)
            infos[agent] = {
                "result": step.result.name.lower(),
                "delivered": node_id in record.delivered,
            }
        if not self.agents:
            self.close()
        staying = set(self.agents)
        return (
            {agent: self._observe(agent) for agent in everyone},
            rewards,
            {agent: not truncated and agent not in staying for agent in everyone},
            dict.fromkeys(everyone, truncated),
            infos,
        )

    def state(self) -> Array:
        """Every possible agent's observation, for a central critic; zeros for one not present."""
        return np.concatenate([self._observe(a) * (a in self.agents) for a in self.possible_agents])

    def render(self) -> str | None:
        """The latest slot: x for a sender, # for the one whose frame was delivered."""
        if self.render_mode is None:
            return None
        if self.record is None:
            return ""
        marks = dict.fromkeys(self.record.senders, "x") | dict.fromkeys(self.record.delivered, "#")
        row = "".join(marks.get(node_id, ".") for node_id in self._network.nodes)
        return f"{self.record.slot:>6} {row}"

    def close(self) -> None:
        self.agents = []
        if self._trace is not None:
            (writer, folder), self._trace = self._trace, None
            writer.close()
            write_summary(folder, summarise(folder))

    @property
    def _network(self) -> SteeredNetwork:
        if self._running is None:
            raise InputError("call reset() first")
        return self._running

    def _run_slot(self, actions: Mapping[str, Action]) -> SlotRecord:
        self.record = self._network.step_with(actions)
        if self._trace is not None:
            self._trace[0].add(self.record)
        return self.record

    def _run_until_an_agent_is_present(self) -> None:
        """To PettingZoo, no agents means that the episode is over."""
        network = self._network
        while not network.finished and network.present.isdisjoint(network.external):
            self._run_slot({})
        self.agents = [agent for agent, node in self._node_ids.items() if node in network.present]

    def _observe(self, agent: str) -> Array:
        station = self._network.nodes[self._node_ids[agent]].station
        return np.array(station.observer.observation.features, np.float32)


class PaddedEnv(ParallelEnv):  # type: ignore[misc]
    """`env` for learners that keep fixed-size tensors: the same agents and keys in every step.

    An agent that is off the channel observes zeros and earns nothing, and its action is ignored.
    """

    metadata = KissEnv.metadata

    def __init__(self, env: KissEnv) -> None:
        self.env = env
        self.agents: list[str] = []
        self.possible_agents = env.possible_agents
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.state_space = env.state_space
        self.render_mode, self.render = env.render_mode, env.render
        self._state: Array | None = None

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        observations, infos = self.env.reset(seed, options)
        self.agents = list(self.possible_agents)
        return self._pad(observations, infos)

    def step(self, actions: Mapping[str, Any]) -> Stepped:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        staying = {agent: row for agent, row in observations.items() if not terminated[agent]}
        observations, infos = self._pad(staying, infos)
        everyone, out_of_time = self.possible_agents, any(truncated.values())
        if not self.env.agents:
            self.agents = []
        return (
            observations,
            {agent: rewards.get(agent, 0.0) for agent in everyone},
            dict.fromkeys(everyone, not self.agents and not out_of_time),
            dict.fromkeys(everyone, out_of_time),
            infos,
        )

    def state(self) -> Array:
        """The latest observations, also after the last slot, where a critic bootstraps."""
        if self._state is None:
            raise InputError("call reset() first")
        return self._state.copy()

    def close(self) -> None:
        self.agents = []
        self.env.close()

    @property
    def unwrapped(self) -> KissEnv:
        return self.env

    def _pad(self, present: dict[str, Array], infos: Infos) -> tuple[dict[str, Array], Infos]:
        observations = {
            agent: present[agent] if agent in present else np.zeros(space.shape, np.float32)
            for agent, space in self.env.observation_spaces.items()
        }
        self._state = np.concatenate(list(observations.values()))
        return observations, {
            agent: {
                "present": agent in present,
                "delivered": infos.get(agent, {}).get("delivered", False),
            }
            for agent in observations
        }


def _observation_space(node: NodePlan, slots: int) -> spaces.Box:
    wait = method_of(node.settings).wait
    if wait is None:
        features = Station(node.node_id, 0, node.settings).observer.features
        return spaces.Box(-np.inf, np.inf, (len(features),), np.float32)
    mac, longest_wait = node.settings.mac, slots if wait.due is None else wait.longest
    low = np.array([0, -1, 0, 0, 0], np.float32)
    high = np.array([1, 1, max(mac.max_retries, 1), longest_wait, 1], np.float32)
    return spaces.Box(low, high)


def _action_of(agent: str, actions: Mapping[str, Any]) -> Action:
    if agent not in actions:
        raise InputError(f"no action was given for {agent}")
    try:
        return Action(np.asarray(actions[agent]).item())
    except ValueError:
        raise InputError(
            f"the action of {agent} is 0 (transmit) or 1 (sense), not {actions[agent]!r}"
        ) from None


parallel_env = KissEnv
