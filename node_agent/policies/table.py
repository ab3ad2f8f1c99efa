"""A policy that looks its transmit probability up in a small table. See docs/export.md."""

import json
import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from kiss_base.errors import InputError, suggestion
from kiss_base.files import read_text
from node_agent.exported.arithmetic import Tensor, where
from node_agent.exported.c_slot import CSlot
from node_agent.exported.description import DESCRIPTION_FORMAT
from node_agent.exported.method import built_in_tables
from node_agent.exported.table import (
    FORMAT,
    FORMAT_VERSION,
    Bins,
    Probability,
    Table,
    bin_in_c,
    bin_of,
    happens,
    rising,
    thresholds,
)
from node_agent.mac.settings import MacSettings
from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.reward import RewardSettings
from node_agent.types import Action, Observation, State, Step

MAX_BYTES = 1_000_000

# What the node knows of the last slot. A slot that it missed reads as a collision.
LastSlot = Literal["idle", "success", "collision", "sent"]
LAST_SLOTS: tuple[LastSlot, ...] = get_args(LastSlot)
_HEARD: dict[int, LastSlot] = {0: "idle", 1: "success", -1: "collision"}

_Start = Field(ge=0, le=65_535, strict=True)


def last_slot(observation: Observation) -> LastSlot:
    return "sent" if observation.action == Action.TX else _HEARD[observation.channel]


class LookupTable(Table):
    """Over the five values of an `Observation`. It names no formulation, since `mac` does."""

    retries_from: Annotated[list[Annotated[int, _Start]], Bins]
    idle_from: Annotated[list[Annotated[float, _Start]], Bins]  # a paced count has fractions
    with_frame: dict[LastSlot, list[list[Probability]]]  # [last slot][retry bin][idle bin]
    without_frame: dict[LastSlot, Probability]
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)

    @field_validator("retries_from", "idle_from")
    @classmethod
    def _check_starts(cls, starts: list[float]) -> list[float]:
        return rising(starts, 0)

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
        return self.settings.formulation_name

    def transmit_probability(self, observation: Observation) -> float:
        last = last_slot(observation)
        if not observation.buffer:
            return self.without_frame[last]
        row = self.with_frame[last][bin_of(self.retries_from, observation.retries)]
        return row[bin_of(self.idle_from, observation.idle)]

    def decide(self, slot: CSlot, features: Sequence[Tensor]) -> Tensor:
        buffer, channel, retries, idle, senses = features
        last = where(
            senses,
            where(channel < 0, LAST_SLOTS.index("collision"), channel),
            LAST_SLOTS.index("sent"),
        )
        starts = np.array(self.idle_from, np.float32)
        if not self.mac.pacing.enabled:  # a count of slots, so the node needs no floats
            starts = np.ceil(starts).astype(np.uint16)
        row = bin_in_c(slot, "retries_from", np.array(self.retries_from, np.uint16), retries)
        column = bin_in_c(slot, "idle_from", starts, idle)
        full = thresholds(slot, "with_frame", [self.with_frame[each] for each in LAST_SLOTS])
        empty = thresholds(slot, "without_frame", [self.without_frame[each] for each in LAST_SLOTS])
        cell = (last * len(self.retries_from) + row) * len(starts) + column
        return happens(slot, where(buffer, full.take(cell), empty.take(last)))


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
    kinds = built_in_tables()
    named = {name: kind for name, kind in kinds.items() if kind is not LookupTable}
    if "formulation" in content and content["formulation"] not in list(named):
        raise InputError(
            f"{path}: formulation: must be {' or '.join(map(json.dumps, named))}, "
            f"or left out for {' or '.join(name for name in kinds if name not in named)}"
        )
    kind: type[Table] = named.get(content.get("formulation", ""), LookupTable)
    for key in content.keys() - kind.model_fields.keys():
        hint = suggestion(key, kind.model_fields)
        for name in (name for name, other in named.items() if key in other.model_fields):
            hint = f'; a table with that key also needs "formulation": "{name}"'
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
    return read_table(path).node_rules


class TablePolicy(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._table = read_table(Path(self.settings.policy))
        rules, given = self._table.settings, self.settings.formulation_name
        own = rules.formulation_name
        if given != own and (self.settings.formulation or rules.formulation):
            raise InputError(
                f"{self.settings.policy} is a table of the {own} formulation's values, "
                f"so it cannot run under {given}"
            )
        self._memory = self._table.start(self.settings)

    def choose(self, observation: Observation, slot: int | None) -> Action:
        transmit = self.rng.random() < (self._memory or self._table).transmit_probability(
            observation
        )
        return Action.TX if transmit else Action.SENSE

    def learn(self, step: Step) -> None:
        if self._memory:
            self._memory.learn(step)

    def save(self) -> State:
        return self._memory.save() if self._memory else {}

    def restore(self, state: State) -> None:
        if self._memory:
            self._memory.restore(state)


def __getattr__(name: str) -> Any:
    """Release 0.2.0 had these here."""
    if name in ("ScheduleLookup", "ScheduleCase", "SCHEDULE_CASES", "schedule_case"):
        return pkgutil.resolve_name(f"node_agent.methods.schedule.table:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
