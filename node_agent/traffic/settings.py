"""Settings of a node's traffic."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from kiss_base.conditions import Condition, needs
from kiss_base.plugins import Plugins
from kiss_base.section import Section
from node_agent.conditions import ALSO_MEASURED

# What each random kind means unless a setting says otherwise.
_PROFILES: dict[str, dict[str, float]] = {
    "poisson": {"load": 0.3, "sigma": 0.0},
    "low": {"load": 0.1},
    "medium": {"load": 0.3},
    "bursty": {"load": 0.2, "sigma": 1.5, "correlation": 0.99},
}
_DEFAULTS = _PROFILES | {"periodic": {"period": 240}}

SOURCES = Plugins(
    "traffic",
    "kiss_mac.traffic",
    built_in={
        "saturated": "node_agent.traffic.sources:Saturated",
        **dict.fromkeys(_PROFILES, "node_agent.traffic.sources:LognormalPoisson"),
        "periodic": "node_agent.traffic.sources:Periodic",
        "csv": "node_agent.traffic.sources:RecordedArrivals",
    },
)


def _of(*kinds: str, otherwise: str) -> Condition:
    return needs(
        lambda s: s.traffic.kind in kinds or s.traffic.is_users,
        f"the traffic is {{s.traffic.kind}}, {otherwise}",
    )


_RANDOM = _of(*_PROFILES, otherwise="not random; use --traffic poisson")
_IS_SPLIT = needs(lambda s: not s.traffic.is_users, "your own traffic is given only traffic.rate")
_NO_RATE = needs(lambda s: s.traffic.rate is None, "traffic.rate takes its place")
_PERIODIC = _of("periodic", otherwise="not periodic")
_REPEATS = _of("csv", "periodic", otherwise="not csv or periodic")
_VARIES = needs(lambda s: s.traffic.sigma, "traffic.sigma is 0")
_REPLAYED = _of("csv", otherwise="not csv")
_KEEPS_ITS_LOAD = needs(
    lambda s: not s.traffic.belies_its_kind,
    "{s.traffic.kind} names a load, and traffic.load or traffic.rate takes its place",
)


class TrafficSettings(Section):
    kind: Annotated[str, ALSO_MEASURED, _KEEPS_ITS_LOAD] = "saturated"
    """This chooses how frames arrive. A `saturated` node always has one, a `periodic` node gets
    one in each period, `csv` replays a file, and FILE.py:Class is your own. `poisson`, `low`,
    `medium` and `bursty` are random. Setting only a load or a rate chooses `poisson`."""
    load: Annotated[float | None, _RANDOM, _IS_SPLIT, _NO_RATE] = Field(None, ge=0, le=100)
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
    period: Annotated[int | None, _REPEATS] = Field(None, ge=1, le=1_000_000_000)
    """The traffic repeats after this many slots. If it is unset, it is 240 for `periodic`, and a
    file plays once."""
    jitter: Annotated[int, _PERIODIC] = Field(0, ge=0, le=1_000_000_000)
    """Each periodic frame comes late by a random number of slots, from 0 to this."""
    slot_ms: Annotated[float | None, _REPLAYED] = Field(None, gt=0, le=86_400_000)
    """A slot stands for this many milliseconds of the times in the traffic file."""

    @property
    def is_random(self) -> bool:
        return self.kind in _PROFILES

    @property
    def is_users(self) -> bool:
        return self.kind not in SOURCES.built_in

    @property
    def belies_its_kind(self) -> bool:
        """Whether the kind is only a name for a load, and another load has taken its place."""
        if self.kind not in ("low", "medium"):
            return False
        return self.rate is not None or self.load != _PROFILES[self.kind]["load"]

    @field_validator("kind")
    @classmethod
    def _known_kind(cls, name: str) -> str:
        name = SOURCES.canonical(name)
        if name not in SOURCES.built_in and ":" not in name:
            raise ValueError(f"must be {', '.join(map(repr, SOURCES.built_in))} or FILE.py:Class")
        return name

    @model_validator(mode="before")
    @classmethod
    def _apply_profile(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("file") is not None:
            given = {"kind": "csv"} | given
        elif given.get("load") is not None or given.get("rate") is not None:
            given = {"kind": "poisson"} | given
        profile = dict(_DEFAULTS.get(str(given.get("kind")).strip().lower(), {}))
        if given.get("rate") is not None:
            profile.pop("load", None)
        return profile | given

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        if self.kind == "csv" and self.file is None:
            raise ValueError("csv traffic needs traffic.file")
        if self.kind == "periodic" and self.period is None:
            raise ValueError("periodic traffic needs traffic.period")
        if self.kind == "periodic" and self.period and self.jitter >= self.period:
            raise ValueError(f"jitter ({self.jitter}) must be less than period ({self.period})")
        return self
