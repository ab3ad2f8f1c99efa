"""Settings of the channel model."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from channel_emulator.settings import MAX_NODES
from kiss_base.section import AnyCase, Section
from slot_protocol import NODE_ID_RULE, is_node_id

_FARTHEST_M = 1e7


def _number_as_id(value: object) -> object:
    return str(value) if type(value) is int else value


def _checked_id(node_id: str) -> str:
    if not is_node_id(node_id):
        raise ValueError(f"a node id is {NODE_ID_RULE}")
    return node_id


_NodeId = Annotated[str, BeforeValidator(_number_as_id), AfterValidator(_checked_id)]
_Metres = Annotated[float, Field(ge=-_FARTHEST_M, le=_FARTHEST_M, strict=True)]


class InterferenceSettings(Section):
    duty: float = Field(0.0, ge=0, lt=1)
    """Share of slots in which an outside transmitter drowns every frame."""
    burst_slots: float = Field(20.0, ge=1, le=1e9)
    """Mean length of one of its bursts."""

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
    """Metres from the access point: [[x, y], ...] for nodes 0, 1, ..., or a table by id."""
    radius_m: float | None = Field(None, gt=0, le=_FARTHEST_M)
    """Nodes with no position are placed at random this near the access point."""
    placement: Annotated[Literal["disc", "ring"], AnyCase] = "disc"
    """Whether they are anywhere within that radius, or on its circle."""
    power_dbm: float = Field(20.0, ge=-100, le=100)
    """Every node's transmit power."""
    loss_at_1m_db: float = Field(40.0, ge=0, le=200)
    """Path loss at one metre, and at any shorter distance."""
    exponent: float = Field(3.0, ge=0, le=10)
    """Path loss grows by ten times this many dB for each tenfold distance."""
    fading: Annotated[Literal["none", "rayleigh"], AnyCase] = "none"
    """With rayleigh, each link's power has a new exponential factor in each slot."""
    noise_dbm: float = Field(-95.0, ge=-300, le=100)
    """Noise power at every receiver."""
    capture_db: float = Field(10.0, ge=0.1, le=200)
    """The SINR at which the strongest frame is decoded."""
    sense_dbm: float = Field(-85.0, ge=-300, le=100)
    """The power, summed over senders, at which an undecoded slot is heard as a collision."""

    @property
    def in_use(self) -> bool:
        return bool(self.positions) or self.radius_m is not None

    @field_validator("positions", mode="before")
    @classmethod
    def _number_a_list(cls, given: Any) -> Any:
        return dict(enumerate(given)) if isinstance(given, list | tuple) else given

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
    """Chance that a receiver fails to decode a frame that it otherwise would."""
    ack_loss: float = Field(0.0, ge=0, le=1)
    """Chance that the sender of a received frame misses the acknowledgement."""
    false_alarm: float = Field(0.0, ge=0, le=1)
    """Chance that a listener takes an idle slot for a collision."""
    missed_detection: float = Field(0.0, ge=0, le=1)
    """Chance that a listener takes a busy slot for idle."""
    hidden: list[list[_NodeId]] = Field(default_factory=list, max_length=MAX_NODES)
    """Lists of node ids. Nodes in different lists cannot hear one another."""
    interference: InterferenceSettings = Field(default_factory=InterferenceSettings)
    geometry: GeometrySettings = Field(default_factory=GeometrySettings)

    @property
    def is_ideal(self) -> bool:
        chances = (self.frame_loss, self.ack_loss, self.false_alarm, self.missed_detection)
        return not (any(chances) or self.hidden or self.interference.duty or self.geometry.in_use)

    @field_validator("hidden")
    @classmethod
    def _sides_are_apart(cls, sides: list[list[str]]) -> list[list[str]]:
        if len(sides) == 1:
            raise ValueError("needs two lists or more, as in [[0, 1], [2, 3]]")
        for node_id, times in Counter(node for side in sides for node in side).items():
            if times > 1:
                raise ValueError(f"names node {node_id} more than once")
        return sides
