"""Settings of the channel model."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from channel_emulator.settings import MAX_NODES
from kiss_base.conditions import RUNS, Command, UsedBy, needs
from kiss_base.section import AnyCase, Section
from slot_protocol import NODE_ID_RULE, is_node_id
from slot_protocol.messages import MAX_LANES

FARTHEST_M = 1e7

_INTERFERES = needs(lambda s: s.channel.interference.duty, "channel.interference.duty is 0")
_PLACES = needs(lambda s: s.channel.geometry.radius_m, "channel.geometry.radius_m is unset")
_IS_IMPAIRED = needs(
    lambda s: not s.channel.is_ideal, "on the ideal channel, every node hears what is acknowledged"
)
SOME_NODE_LISTENS = needs(
    lambda s: s.sensings != {"none"}, "mac.sensing is none, so no node listens"
)
# An emulator cannot tell what the nodes of its groups run.
_IS_HEEDED = needs(lambda s: s.groups or s.listens, "the policy {s.policy} never listens")
_SOME_NODE_HEARS_COLLISIONS = needs(
    lambda s: "full" in s.sensings, "mac.sensing is not full, so a collision sounds idle"
)


def _number_as_id(value: object) -> object:
    return str(value) if type(value) is int else value


def _checked_id(node_id: str) -> str:
    if not is_node_id(node_id):
        raise ValueError(f"a node id is {NODE_ID_RULE}")
    return node_id


_NodeId = Annotated[str, BeforeValidator(_number_as_id), AfterValidator(_checked_id)]
_Metres = Annotated[float, Field(ge=-FARTHEST_M, le=FARTHEST_M, strict=True)]


class InterferenceSettings(Section):
    duty: float = Field(0.0, ge=0, lt=1)
    """An outside transmitter drowns every frame in this share of the slots."""
    burst_slots: Annotated[float, _INTERFERES] = Field(20.0, ge=1, le=1e9)
    """A burst of the outside transmitter lasts this many slots on average."""

    @model_validator(mode="after")
    def _gaps_last_a_slot(self) -> Self:
        least = self.duty / (1 - self.duty)
        if self.burst_slots < least * (1 - 1e-9):
            raise ValueError(f"a duty of {self.duty:g} needs burst_slots of at least {least:.4g}")
        return self


class GeometrySettings(Section):
    positions: dict[_NodeId, tuple[_Metres, _Metres]] = Field(
        default_factory=dict, max_length=MAX_NODES
    )
    """Each node stands at [x, y] metres from the access point. Give a list, a table by id, or the
    name of a CSV file with the columns `node`, `x` and `y`."""
    radius_m: float | None = Field(None, gt=0, le=FARTHEST_M)
    """Nodes with no position are placed at random within this many metres of the access point."""
    placement: Annotated[Literal["disc", "ring"], AnyCase, _PLACES] = "disc"
    """Random positions lie anywhere within the radius (`disc`), or on its edge (`ring`)."""
    power_dbm: float = Field(20.0, ge=-100, le=100)
    """Every node transmits with this power, in dBm."""
    loss_at_1m_db: float = Field(40.0, ge=0, le=200)
    """A signal loses this many dB over its first metre, or over any shorter distance."""
    exponent: float = Field(3.0, ge=0, le=10)
    """The path loss grows by ten times this many dB when the distance grows tenfold."""
    fading: Annotated[Literal["none", "rayleigh"], AnyCase] = "none"
    """With `rayleigh`, the power on each link fades at random, and anew in every slot."""
    noise_dbm: float = Field(-95.0, ge=-300, le=100)
    """Every receiver has this much noise, in dBm."""
    capture_db: float = Field(10.0, ge=0.1, le=200)
    """The strongest frame is decoded if it is this many dB above the noise and other frames."""
    sense_dbm: Annotated[float, _SOME_NODE_HEARS_COLLISIONS] = Field(-85.0, ge=-300, le=100)
    """A listener that decodes nothing hears a collision if the total power reaches this dBm."""

    @property
    def in_use(self) -> bool:
        return bool(self.positions) or self.radius_m is not None

    @field_validator("positions", mode="before")
    @classmethod
    def _by_node(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple):
            return given
        if all(isinstance(row, dict) and row.keys() == {"node", "x", "y"} for row in given):
            return {str(row["node"]): (row["x"], row["y"]) for row in given}  # a file's rows
        return dict(enumerate(given))

    @model_validator(mode="after")
    def _has_places(self) -> Self:
        if not self.in_use:
            for name, field in type(self).model_fields.items():
                if getattr(self, name) != field.get_default(call_default_factory=True):
                    raise ValueError(f"{name} has no effect without positions or radius_m")
        return self


class ChannelSettings(Section):
    """The defaults are the paper's ideal channel."""

    frame_loss: float = Field(0.0, ge=0, le=1)
    """With this probability, a receiver fails to decode a frame that it otherwise would."""
    ack_loss: float = Field(0.0, ge=0, le=1)
    """With this probability, a frame arrives but its sender misses the acknowledgement."""
    false_alarm: Annotated[float, _SOME_NODE_HEARS_COLLISIONS, _IS_HEEDED] = Field(0.0, ge=0, le=1)
    """With this probability, a listening node takes an idle slot for a collision."""
    missed_detection: Annotated[float, SOME_NODE_LISTENS, _IS_HEEDED] = Field(0.0, ge=0, le=1)
    """With this probability, a listening node takes a busy slot for an idle one."""
    hidden: Annotated[
        list[list[_NodeId]], UsedBy(*RUNS, Command.EMULATOR), SOME_NODE_LISTENS, _IS_HEEDED
    ] = Field(default_factory=list, max_length=MAX_NODES)
    """Nodes in different lists cannot hear one another, as in [[0, 1], [2, 3]]."""
    access_point: Annotated[_NodeId | None, _IS_IMPAIRED] = None
    """The node with this id stands at the access point, and receives just what is acknowledged."""
    feedback_delay: int = Field(0, ge=0, le=MAX_LANES - 1)
    """Each slot's result reaches its node this many slots late."""
    idle_slot: float = Field(1.0, gt=0, le=1)
    """An idle slot lasts this share of a busy one. It changes only the metric `time_throughput`."""
    interference: InterferenceSettings = Field(default_factory=InterferenceSettings)
    geometry: GeometrySettings = Field(default_factory=GeometrySettings)

    @property
    def is_ideal(self) -> bool:
        chances = (self.frame_loss, self.ack_loss, self.false_alarm, self.missed_detection)
        return not (any(chances) or self.hidden or self.interference.duty or self.geometry.in_use)

    @property
    def limits_on_hearing(self) -> list[str]:
        """The settings in use by which a node can take a busy slot for an idle one."""
        limits = {
            "hidden": self.hidden,
            "missed_detection": self.missed_detection,
            "geometry": self.geometry.in_use,
        }
        return [f"channel.{name}" for name, in_use in limits.items() if in_use]

    @model_validator(mode="after")
    def _access_point_has_one_place(self) -> Self:
        node = self.access_point
        if any(node in side for side in self.hidden):
            raise ValueError(f"node {node} is at the access point, so it cannot be in hidden")
        if node is not None and any(self.geometry.positions.get(node, ())):
            raise ValueError(f"node {node} is at the access point, so its position must be [0, 0]")
        return self

    @field_validator("hidden")
    @classmethod
    def _sides_are_apart(cls, sides: list[list[str]]) -> list[list[str]]:
        if len(sides) == 1:
            raise ValueError("needs two lists or more, as in [[0, 1], [2, 3]]")
        for node_id, times in Counter(node for side in sides for node in side).items():
            if times > 1:
                raise ValueError(f"names node {node_id} more than once")
        return sides
