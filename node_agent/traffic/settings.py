"""Settings of a node's traffic."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from kiss_base.conditions import needs
from kiss_base.section import AnyCase, Section
from node_agent.conditions import ALSO_MEASURED

# What each random kind means unless a setting says otherwise.
_PROFILES: dict[str, dict[str, float]] = {
    "poisson": {"load": 0.3, "sigma": 0.0},
    "low": {"load": 0.1},
    "medium": {"load": 0.3},
    "bursty": {"load": 0.2, "sigma": 1.5, "correlation": 0.99},
}

_RANDOM = needs(
    lambda s: s.traffic.is_random,
    "the traffic is {s.traffic.kind}, not random; use --traffic poisson",
)
_NO_RATE = needs(lambda s: s.traffic.rate is None, "traffic.rate takes its place")
_VARIES = needs(lambda s: s.traffic.sigma, "traffic.sigma is 0")
_REPLAYED = needs(lambda s: s.traffic.kind == "csv", "the traffic is {s.traffic.kind}, not csv")
_KEEPS_ITS_LOAD = needs(
    lambda s: not s.traffic.belies_its_kind,
    "{s.traffic.kind} names a load, and traffic.load or traffic.rate takes its place",
)


class TrafficSettings(Section):
    kind: Annotated[
        Literal["saturated", "poisson", "low", "medium", "bursty", "csv"],
        AnyCase,
        ALSO_MEASURED,
        _KEEPS_ITS_LOAD,
    ] = "saturated"
    """This chooses how frames arrive. A `saturated` node always has one, `csv` replays a file, and
    the others are random. Setting only a load or a rate chooses `poisson`."""
    load: Annotated[float | None, _RANDOM, _NO_RATE] = Field(None, ge=0, le=100)
    """This many frames arrive in a slot on average, split among all the nodes. If it is unset, it
    is 0.1 for `low`, 0.2 for `bursty`, and 0.3 for `medium` and `poisson`."""
    rate: Annotated[float | None, _RANDOM] = Field(None, ge=0, le=100)
    """This many frames arrive at one node in a slot on average. It replaces `traffic.load`."""
    sigma: Annotated[float, _RANDOM] = Field(0.5, ge=0, le=3)
    """The arrival rate varies from slot to slot, and its logarithm has this standard deviation.
    The default is 0 for `poisson` and 1.5 for `bursty`."""
    correlation: Annotated[float, _RANDOM, _VARIES] = Field(0.0, ge=0, lt=1)
    """The logarithm of the arrival rate has this correlation from one slot to the next. The
    default is 0.99 for `bursty`."""
    file: Annotated[str | None, _REPLAYED] = Field(None, min_length=1, max_length=4096)
    """The `csv` traffic replays this file, which is a table of arrivals or a packet capture."""
    period: Annotated[int | None, _REPLAYED] = Field(None, ge=1, le=1_000_000_000)
    """The traffic file starts again after this many slots. If it is unset, the file plays once."""
    slot_ms: Annotated[float | None, _REPLAYED] = Field(None, gt=0, le=86_400_000)
    """A slot stands for this many milliseconds of the times in the traffic file."""

    @property
    def is_random(self) -> bool:
        return self.kind in _PROFILES

    @property
    def belies_its_kind(self) -> bool:
        """Whether the kind is only a name for a load, and another load has taken its place."""
        if self.kind not in ("low", "medium"):
            return False
        return self.rate is not None or self.load != _PROFILES[self.kind]["load"]

    @model_validator(mode="before")
    @classmethod
    def _apply_profile(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("file") is not None:
            given = {"kind": "csv"} | given
        elif given.get("load") is not None or given.get("rate") is not None:
            given = {"kind": "poisson"} | given
        profile = dict(_PROFILES.get(str(given.get("kind")).strip().lower(), {}))
        if given.get("rate") is not None:
            profile.pop("load", None)
        return profile | given

    @model_validator(mode="after")
    def _csv_has_a_file(self) -> Self:
        if self.kind == "csv" and self.file is None:
            raise ValueError("csv traffic needs traffic.file")
        return self
