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
from node_agent.settings.reward import RewardSettings
from node_agent.types import Action, Observation

FORMAT = "kiss-table"
FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
MAX_BINS = 64

# What the node knows of the last slot. A slot that it missed reads as a collision.
LastSlot = Literal["idle", "success", "collision", "sent"]
LAST_SLOTS: tuple[LastSlot, ...] = get_args(LastSlot)
_HEARD: dict[int, LastSlot] = {0: "idle", 1: "success", -1: "collision"}

Probability = Annotated[float, Field(ge=0, le=1, strict=True)]
_Start = Field(ge=0, le=65_535, strict=True)
_Bins = Field(min_length=1, max_length=MAX_BINS)


def last_slot(observation: Observation) -> LastSlot:
    return "sent" if observation.action == Action.TX else _HEARD[observation.channel]


def bin_of(starts: Sequence[float], count: float) -> int:
    return bisect_right(starts, count) - 1


class LookupTable(Section):
    """Transmit probabilities. A bin runs from its start to the next one; the last has no end."""

    description: str = Field("", max_length=2000)
    retries_from: Annotated[list[Annotated[int, _Start]], _Bins]
    idle_from: Annotated[list[Annotated[float, _Start]], _Bins]  # a paced count has fractions
    with_frame: dict[LastSlot, list[list[Probability]]]  # [last slot][retry bin][idle bin]
    without_frame: dict[LastSlot, Probability]
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)

    @field_validator("retries_from", "idle_from")
    @classmethod
    def _check_starts(cls, starts: list[float]) -> list[float]:
        if starts[0] != 0 or any(low >= high for low, high in pairwise(starts)):
            raise ValueError("must start at 0 and rise")
        return starts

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

    def transmit_probability(self, observation: Observation) -> float:
        last = last_slot(observation)
        if not observation.buffer:
            return self.without_frame[last]
        row = self.with_frame[last][bin_of(self.retries_from, observation.retries)]
        return row[bin_of(self.idle_from, observation.idle)]

    def to_json(self) -> str:
        """The file's text, with each row of numbers on one line."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION}
        return _indented(content | self.model_dump(mode="json"), "") + "\n"


def _indented(value: Any, margin: str) -> str:
    inner = margin + "  "
    if isinstance(value, dict):
        items = [f"{inner}{json.dumps(key)}: {_indented(value[key], inner)}" for key in value]
        return "{\n" + ",\n".join(items) + f"\n{margin}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{margin}]"
    return json.dumps(value)


def read_table(path: Path) -> LookupTable:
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
    for key in content.keys() - LookupTable.model_fields.keys():
        hint = suggestion(key, LookupTable.model_fields)
        raise InputError(f"{path}: unknown key {key[:60]!r}{hint}")
    try:
        return LookupTable.model_validate(content)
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
    rules = read_table(path).model_dump(mode="json", include={"mac", "reward"})
    return rules | {"formulation": None}  # so that `mac` tells paper from paced


class TablePolicy(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._table = read_table(Path(self.settings.policy))
        own = "paced" if self._table.mac.pacing.enabled else "paper"
        if self.settings.formulation not in (None, own):
            raise InputError(
                f"{self.settings.policy} is a table of the {own} formulation's values, "
                f"so it cannot run under {self.settings.formulation}"
            )

    def choose(self, observation: Observation, slot: int | None) -> Action:
        transmit = self.rng.random() < self._table.transmit_probability(observation)
        return Action.TX if transmit else Action.SENSE
