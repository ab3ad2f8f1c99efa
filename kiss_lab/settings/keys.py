"""The dotted names of the settings, and errors that speak in them."""

from collections.abc import Iterator
from functools import cache

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from kiss_base.errors import InputError, suggestion
from kiss_lab.settings.model import Group, Settings
from node_agent.settings import NodeSettings

GROUP_KEYS = frozenset({*Group.model_fields, *NodeSettings.model_fields, "preset"})


def _walk(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in model.model_fields.items():
        inner = field.annotation
        if isinstance(inner, type) and issubclass(inner, BaseModel):
            yield from _walk(inner, f"{prefix}{name}.")
        else:
            yield prefix + name, field


@cache
def all_fields() -> dict[str, FieldInfo]:
    return dict(_walk(Settings))


def is_text(key: str) -> bool:
    field = all_fields().get(key)
    return field is not None and field.annotation in (str, str | None)


def check_key(key: str) -> None:
    path = key.split(".")
    if path[0] == "groups" and len(path) > 2 and path[1].isdecimal() and len(path[1]) < 9:
        path = path[2:]
        if path[0] not in GROUP_KEYS:
            raise InputError(f"a group has no setting {path[0]!r}{suggestion(path[0], GROUP_KEYS)}")
        if len(path) == 1:
            return
    inner = ".".join(path)
    is_section = any(known.startswith(f"{inner}.") for known in all_fields())
    in_free_table = inner.startswith(("options.", "bridge.options."))
    if not (inner in all_fields() or is_section or in_free_table):
        raise InputError(_unknown(inner))


def _unknown(key: str) -> str:
    # A right name in the wrong section is as common as a misspelt one.
    leaf = key.rpartition(".")[2].lower()
    elsewhere = [known for known in all_fields() if known.rpartition(".")[2] == leaf]
    hint = (
        f"; did you mean {' or '.join(map(repr, elsewhere))}?"
        if elsewhere
        else suggestion(key, [*all_fields(), *Settings.model_fields])
    )
    return f"unknown setting {key!r}{hint or '; `kiss settings` lists them all'}"


def explain(error: ValidationError) -> InputError:
    """The first thing wrong, in one line."""
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return InputError(_unknown(key))
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if problem["type"] in ("model_type", "dict_type"):
        cause = "must be a table of settings"
    if isinstance(problem["input"], dict | list):
        return InputError(f"setting {key}: {cause}" if key else cause)
    return InputError(f"setting {key} = {repr(problem['input'])[:60]}: {cause}")
