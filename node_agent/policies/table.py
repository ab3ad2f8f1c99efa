"""A policy that looks its transmit probability up in a small table. See docs/explain.md."""

import json
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationError, field_validator, model_validator

from kiss_base.errors import InputError, suggestion
from kiss_base.files import read_text
from kiss_base.section import Section
from node_agent.exported.description import DESCRIPTION_FORMAT
from node_agent.mac.settings import MacSettings
from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.plugins import PAPER_LIKE
from node_agent.settings.reward import RewardSettings
from node_agent.settings.schedule import ScheduleSettings
from node_agent.types import Action, Observation

FORMAT = "kiss-table"
FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
MAX_BINS = 64

# What the node knows of the last slot. A slot that it missed reads as a collision.
LastSlot = Literal["idle", "success", "collision", "sent"]
LAST_SLOTS: tuple[LastSlot, ...] = get_args(LastSlot)
_HEARD: dict[int, LastSlot] = {0: "idle", 1: "success", -1: "collision"}

# The rows of a schedule's table, by its features `turn` and `blocked`.
ScheduleCase = Literal["no_turn", "turn", "no_turn_blocked", "turn_blocked"]
SCHEDULE_CASES: tuple[ScheduleCase, ...] = get_args(ScheduleCase)

Probability = Annotated[float, Field(ge=0, le=1, strict=True)]
_Start = Field(ge=0, le=65_535, strict=True)
_Bins = Field(min_length=1, max_length=MAX_BINS)


def last_slot(observation: Observation) -> LastSlot:
    return "sent" if observation.action == Action.TX else _HEARD[observation.channel]


def schedule_case(turn: float, blocked: float) -> ScheduleCase:
    return SCHEDULE_CASES[(turn > 0) + 2 * (blocked > 0)]


def bin_of(starts: Sequence[float], count: float) -> int:
    return bisect_right(starts, count) - 1


def _rising(starts: list[float], first: int) -> list[float]:
    if starts[0] != first or any(low >= high for low, high in pairwise(starts)):
        raise ValueError(f"must start at {first} and rise")
    return starts


class _Table(Section):
    """Transmit probabilities. A bin runs from its start to the next one; the last has no end."""

    description: str = Field("", max_length=2000)

    def to_json(self) -> str:
        """The file's text, with each row of numbers on one line."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION}
        return _indented(content | self.model_dump(mode="json"), "") + "\n"


class LookupTable(_Table):
    """Of the paper or the paced formulation."""

    retries_from: Annotated[list[Annotated[int, _Start]], _Bins]
    idle_from: Annotated[list[Annotated[float, _Start]], _Bins]  # a paced count has fractions
    with_frame: dict[LastSlot, list[list[Probability]]]  # [last slot][retry bin][idle bin]
    without_frame: dict[LastSlot, Probability]
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)

    @field_validator("retries_from", "idle_from")
    @classmethod
    def _check_starts(cls, starts: list[float]) -> list[float]:
        return _rising(starts, 0)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        rows, columns = len(self.retries_from), len(self.idle_from)
        for last in LAST_SLOTS:
            if last not in self.with_frame or last not in self.without_frame:
                raise ValueError(f"with_frame and without_frame each need an entry {last!r}")
            if [len(row) for row in self.with_frame[last]] != [columns] * rows:
                raise ValueError(
                    f"with_frame.{last} must have {rows} rows (one for each of retries_from) "
                    f"of {columns} values (one for each of idle_from)"
                )
        return self

    @property
    def formulation(self) -> str:
        return "paced" if self.mac.pacing.enabled else "paper"

    def transmit_probability(self, observation: Observation) -> float:
        last = last_slot(observation)
        if not observation.buffer:
            return self.without_frame[last]
        row = self.with_frame[last][bin_of(self.retries_from, observation.retries)]
        return row[bin_of(self.idle_from, observation.idle)]


class ScheduleLookup(_Table):
    """Of the schedule formulation, whose features do not say whether a frame is waiting."""

    formulation: Literal["schedule"] = "schedule"
    busy_from: Annotated[list[Annotated[float, Field(ge=-1, le=1, strict=True)]], _Bins]
    transmit: dict[ScheduleCase, list[Probability]]  # [case][busy bin]
    mac: MacSettings = Field(default_factory=lambda: MacSettings(empty_transmissions=False))
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)

    @field_validator("busy_from")
    @classmethod
    def _check_starts(cls, starts: list[float]) -> list[float]:
        return _rising(starts, -1)

    @field_validator("mac", mode="before")
    @classmethod
    def _silent_unless_told(cls, mac: object) -> object:
        return {"empty_transmissions": False} | mac if isinstance(mac, dict) else mac

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        for case in SCHEDULE_CASES:
            if len(self.transmit.get(case, ())) != len(self.busy_from):
                raise ValueError(
                    f"transmit.{case} must have {len(self.busy_from)} values "
                    "(one for each of busy_from)"
                )
        return self

    def transmit_probability(self, observation: Observation) -> float:
        turn, busy, blocked = observation.features
        return self.transmit[schedule_case(turn, blocked)][bin_of(self.busy_from, busy)]


Table = LookupTable | ScheduleLookup


def _indented(value: Any, margin: str) -> str:
    inner = margin + "  "
    if isinstance(value, dict):
        items = [f"{inner}{json.dumps(key)}: {_indented(value[key], inner)}" for key in value]
        return "{\n" + ",\n".join(items) + f"\n{margin}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{margin}]"
    return json.dumps(value)


def read_table(path: Path) -> Table:
    try:
        content = json.loads(read_text(path, MAX_BYTES), object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    except RecursionError:
        raise InputError(f"{path} nests its values too deeply") from None
    if isinstance(content, dict) and content.get("format") == DESCRIPTION_FORMAT:
        model = path.with_name(f"{path.stem.removesuffix('.onnx')}.onnx")
        raise InputError(f"{path} only describes an exported policy; the policy is {model}")
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise InputError(f'{path} is not a lookup table: it has no "format": "{FORMAT}"')
    version = content.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {repr(version)[:20]}, and this version of kiss-mac "
            f"reads {FORMAT_VERSION}"
        )
    if content.get("formulation", "schedule") != "schedule":
        raise InputError(f'{path}: formulation: must be "schedule", or left out for paper or paced')
    kind = ScheduleLookup if "formulation" in content else LookupTable
    for key in content.keys() - kind.model_fields.keys():
        hint = suggestion(key, kind.model_fields)
        if key in ScheduleLookup.model_fields:
            hint = '; a table with that key also needs "formulation": "schedule"'
        raise InputError(f"{path}: unknown key {key[:60]!r}{hint}")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))[:100]
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(f"{path}: {place}: {cause}" if place else f"{path}: {cause}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key[:60]!r} appears twice")
        content[key] = value
    return content


def node_rules(path: Path) -> dict[str, Any]:
    """The settings that shape the counts by which a table is indexed, as a settings layer."""
    names = {"formulation", "mac", "reward", "schedule"}
    # With no formulation, `mac` tells paper from paced.
    return {"formulation": None} | read_table(path).model_dump(mode="json", include=names)


class TablePolicy(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._table = read_table(Path(self.settings.policy))
        own, given = self._table.formulation, self.settings.formulation_name
        if given != own and (self.settings.formulation or own not in PAPER_LIKE):
            raise InputError(
                f"{self.settings.policy} is a table of the {own} formulation's values, "
                f"so it cannot run under {given}"
            )

    def choose(self, observation: Observation, slot: int | None) -> Action:
        transmit = self.rng.random() < self._table.transmit_probability(observation)
        return Action.TX if transmit else Action.SENSE
