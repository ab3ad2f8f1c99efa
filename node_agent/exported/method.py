"""The one hook by which export and explain learn about a formulation: `Formulation.method`."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from node_agent.exported.arithmetic import Tensor
from node_agent.exported.description import Description
from node_agent.exported.learner import FrozenLearner
from node_agent.exported.rules import Rules
from node_agent.exported.slot import Slot
from node_agent.exported.study import Study
from node_agent.exported.table import Table
from node_agent.formulations.base import Formulation
from node_agent.settings import NodeSettings
from node_agent.settings.plugins import FORMULATIONS
from node_agent.types import State


class Wait(NamedTuple):
    """The fourth value of an `Observation`."""

    name: str
    value: str  # a host's expression
    due: float | None  # its value when a frame is due, or None if it counts slots
    longest: float


class Method:
    """A formulation in the arithmetic of a graph. This base class offers nothing.

    `observe` is all that a stateful export needs.
    """

    policy: ClassVar[str] = "kiss"
    """The policy that `decide` stands for."""

    is_whole: ClassVar[bool] = False
    """Whether the network is no policy by itself, so that only a stateful file will do."""

    compared: ClassVar[tuple[str, str]] = "neural network", "lookup table"
    """What `kiss explain` calls the policy and its table."""

    table: ClassVar[type[Table] | None] = None
    """The kind of table into which `kiss explain` distils a policy, and which it writes as C."""

    situations: ClassVar[Sequence[str]] = ()
    """What `situation` can return."""

    def __init__(self, settings: NodeSettings, parameters: Sequence[float] = ()) -> None:
        self.settings = settings
        self.parameters = parameters  # what was learned, besides the learner's weights

    def freeze(self, saved: State, features: int) -> tuple[State | None, int]:
        """Take in a saved policy. Returns its learner's part, if any, and that one's inputs."""
        return saved, features

    def update(self, slot: Slot) -> None:
        """The part of `observe` that needs neither `has_frame` nor a draw. C runs it apart."""

    def observe(self, slot: Slot) -> Sequence[Tensor]:
        """`Formulation.observe`. It follows `update`."""
        raise NotImplementedError

    def decide(self, slot: Slot, learner: FrozenLearner | None) -> Tensor:
        """Whether the policy wants to transmit."""
        assert learner
        return learner.choose(self.observe(slot))

    def host_rules(self) -> Rules:
        """What the host of a plain file does after a slot, beyond the MAC's rules."""
        return Rules({}, {}, [])

    @property
    def host_values(self) -> dict[str, str]:
        """Each feature as an expression of those rules, if they suffice."""
        return {}

    @property
    def wait(self) -> Wait | None:
        """None unless the features are the five values of an `Observation`."""
        return None

    def situation(self, features: Sequence[float]) -> str:
        """The features of one decision taken together, in words."""
        raise NotImplementedError

    def study(self) -> Study | None:
        """Unless there is one, a policy is explained by its features."""
        return None


def method_of(settings: NodeSettings, parameters: Sequence[float] = ()) -> Method:
    """This loads the formulation's code, so its name must not come from a file."""
    # A subclass may observe otherwise than its parent, so the hook is not inherited.
    hook = vars(FORMULATIONS.load(settings.formulation_name, Formulation)).get("method")
    if isinstance(hook, str) and settings.formulation_name in FORMULATIONS.built_in:
        hook = pkgutil.resolve_name(hook)  # late, since a node that only runs does without it
    is_offered = isinstance(hook, type) and issubclass(hook, Method)
    method: Method = hook(settings, parameters) if is_offered else Method(settings)
    return method


def method_of_file(about: Description) -> Method:
    """A file never loads a user's code."""
    settings = NodeSettings(**about.node_rules)
    is_built_in = about.formulation in FORMULATIONS.built_in
    return method_of(settings, about.parameters) if is_built_in else Method(settings)


def built_in_tables() -> Mapping[str, type[Any]]:
    """The kind of table of each formulation that has one."""
    kinds = {
        name: method_of(NodeSettings(formulation=name)).table for name in FORMULATIONS.built_in
    }
    return {name: kind for name, kind in kinds.items() if kind}
