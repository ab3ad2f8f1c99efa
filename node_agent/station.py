"""A MAC, a formulation and a policy: the shaded box of the paper's Algorithm 1."""

from typing import NoReturn

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.seeds import random_stream
from node_agent.formulations.base import FormulationContext
from node_agent.formulations.observer import Observer
from node_agent.learning_curve import LearningCurve, Point
from node_agent.mac.delay_line import DelayLine, saved_delay
from node_agent.mac.mac import Mac
from node_agent.mac.signature import signature_of
from node_agent.policies.base import FeaturePolicy, Policy, PolicyContext, SenderAwarePolicy
from node_agent.settings import NodeSettings
from node_agent.settings.options import Options
from node_agent.settings.plugins import POLICIES
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import Traffic, make_traffic
from node_agent.types import SENSE, TX, State
from slot_protocol import Act, Result


class Station:
    """Everything that one node knows. It can be saved between any two calls."""

    def __init__(
        self, node_id: str, seed: int, settings: NodeSettings, traffic: Traffic | Mac | None = None
    ) -> None:
        """Given another station's MAC for its traffic, it is a further lane of that."""
        self.node_id = node_id
        self.seed = seed
        self.settings = settings
        self.options = Options(settings.options)
        self.result_counts = [0] * len(Result)
        self.updates = 0
        self.skipped_updates = 0
        self.curve = LearningCurve()
        # A decision stands until its feedback comes, so asking again draws no randomness.
        self._transmit: bool | None = None
        self._line: DelayLine | None = None  # the slots before that one, if results come late
        streams = self._streams = {
            purpose: random_stream(seed, node_id, purpose)
            for purpose in ("traffic", "reward", "policy")
        }
        traffic = traffic or make_traffic(
            settings.traffic, streams["traffic"], node_id, self.options
        )
        self.mac = traffic if isinstance(traffic, Mac) else Mac(settings.mac, traffic)
        self.lane = self.mac.add_lane() if traffic is self.mac else 0

        # An arrival rate can be a share of the network's load, and so betray the node count.
        own = settings.model_copy(
            update={"traffic": TrafficSettings(), "options": self.options, "node_count": None}
        )
        node_count = _node_count(settings)
        try:
            first_slot = self.mac.report(self.lane)
            self.observer = Observer(FormulationContext(own, streams["reward"]), first_slot)
            context = PolicyContext(own, streams["policy"], self.observer.features, node_count)
            self.policy: Policy = POLICIES.load(settings.policy, Policy)(context)
        except Exception as error:
            _blame_user_code(error)
        if isinstance(self.policy, SenderAwarePolicy):
            self.mac.signature = signature_of(node_id)
        self._learns = not _inherits(self.policy.learn, Policy.learn)
        self._feature_policy = _as_feature_policy(self.policy)

    @property
    def delay(self) -> int:
        """How many slots lie between the one whose result is next and the one that it decides."""
        return self._line.delay if self._line else 0

    def expect_delay(self, slots: int) -> None:
        """For a policy that takes late feedback. A change takes back the decisions that stand."""
        if slots == self.delay:
            return
        self.mac.use_lanes(0)
        self.mac.use_lanes(slots + 1)
        self._line = DelayLine(self.mac, slots) if slots else None
        self._transmit, self.lane = None, slots
        try:
            self.policy.expect_delay(slots)
        except Exception as error:
            _blame_user_code(error)

    def earlier_acts(self, first: int) -> list[Act]:
        """The actions in the `delay` slots from `first` on, which come before that of `act`."""
        return self._line.acts(first) if self._line else []

    @property
    def awaited_lane(self) -> int:
        """The MAC's lane of the slot whose result is next."""
        return self._line.oldest_lane if self._line else self.lane

    def act(self, slot: int, lanes: int = 1) -> Act:
        """It acts in one slot of every `lanes`."""
        if self._transmit is None:
            try:
                if self._feature_policy is not None:
                    choice = self._feature_policy.decide()
                else:
                    clock = slot // lanes if self.policy.reads_clock else None
                    choice = self.policy.choose(self.observer.observation, clock)
            except Exception as error:
                _blame_user_code(error)
            self._transmit = (
                choice is not SENSE and self._is_tx(choice) and self.mac.may_transmit(self.lane)
            )
        return self.mac.act(self._transmit, slot, self.lane, lanes)

    def _is_tx(self, choice: object) -> bool:
        # True would read as SENSE, the opposite of what its author meant.
        if isinstance(choice, bool) or choice not in (TX, SENSE):
            raise RunError(f"policy {self.settings.policy} chose {choice!r}, not an Action")
        return bool(choice == TX)

    def apply_feedback(self, result: Result, frame: bytes | None = None) -> None:
        if self._line is None:
            slot = self.mac.apply_feedback(self._transmit is True, result, frame, self.lane)
        else:
            slot = self._line.apply_feedback(self._transmit is True, result, frame)
            self.lane = self._line.lane
        self._transmit, result = None, slot.result
        self.result_counts[result] += 1
        observer = self.observer
        try:
            if frame and isinstance(self.policy, SenderAwarePolicy) and result is Result.SUCCESS:
                self.policy.hear(self.mac.sender_of(frame))
            observer.update(slot)
            if self._feature_policy is not None:
                action, reward = TX if slot.sent else SENSE, observer.reward
                self._feature_policy.store(action, result, reward, observer.values, observer.lesson)
            elif self._learns:
                self.policy.learn(observer.last_step())
        except Exception as error:
            _blame_user_code(error)
        curve = self.curve
        curve.reward += observer.reward
        curve.slots_left -= 1
        if not curve.slots_left:
            self._close_point()

    def curve_so_far(self) -> list[Point]:
        """The learning curve, up to the latest slot."""
        self._close_point()
        return list(self.curve.points)

    def _close_point(self) -> None:
        if self.curve.has_new_slots:
            try:
                self.curve.close_point(self.policy.take_learning_figures())
            except Exception as error:
                _blame_user_code(error)

    def train(self, updates: int) -> None:
        try:
            self.policy.train(updates)
        except Exception as error:
            _blame_user_code(error)
        self.policy.owed_updates -= updates
        self.updates += updates

    def skip_updates(self, updates: int) -> None:
        self.policy.owed_updates -= updates
        self.skipped_updates += updates

    def save(self) -> State:
        try:
            formulation, policy = self.observer.save(), self.policy.save()
        except Exception as error:
            _blame_user_code(error)
        return {
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
            "mac": self.mac.save(0 if self._line else self.lane),
            **({"delay_line": self._line.save()} if self._line else {}),
            "formulation": formulation,
            "policy": policy,
            "transmit": self._transmit,
            "result_counts": list(self.result_counts),
            "updates": self.updates,
            "owed_updates": self.policy.owed_updates,
            "skipped_updates": self.skipped_updates,
        }

    def restore(self, state: State) -> None:
        line = state.get("delay_line")
        if self.policy.takes_late_feedback:
            self.expect_delay(saved_delay(line))
        self.mac.restore(state["mac"], 0 if self._line else self.lane)
        if line and self._line:
            self._line.restore(line)
            self.lane = self._line.lane
        try:
            self.observer.restore(state["formulation"])
            self.policy.restore(state["policy"])
        except InputError:
            raise
        except Exception as error:
            raise InputError(describe_exception(error)) from error
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
        self._transmit = state["transmit"]
        self.result_counts = list(state["result_counts"])
        self.curve = LearningCurve(sum(self.result_counts))
        self.updates = state["updates"]
        self.policy.owed_updates = state["owed_updates"]
        self.skipped_updates = state["skipped_updates"]


def _node_count(settings: NodeSettings) -> int | None:
    if not settings.told_node_count:
        return None
    if settings.node_count is None and settings.policy_kind is None:
        raise InputError(
            f"policy {settings.policy} must be told the number of nodes; add --set node_count=N"
        )
    return settings.node_count


def _as_feature_policy(policy: Policy) -> FeaturePolicy | None:
    if not isinstance(policy, FeaturePolicy) or not _inherits(policy.choose, FeaturePolicy.choose):
        return None
    return policy if _inherits(policy.learn, FeaturePolicy.learn) else None


def _inherits(method: object, function: object) -> bool:
    return getattr(method, "__func__", None) is function


def _blame_user_code(error: Exception) -> NoReturn:
    if isinstance(error, InputError | RunError | MemoryError):
        raise error
    raise RunError(describe_exception(error)) from error
