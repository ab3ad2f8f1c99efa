"""Every command, flag, setting and public name of release 0.1.0 is still there. More may be."""

import json
import pkgutil
from pathlib import Path

import pytest

from tests.compatibility import interface


def recorded(name):
    return json.loads((Path(__file__).parent / f"0.1.0-behaviour/{name}.json").read_text())


COMMANDS, IMPORTS = recorded("commands"), recorded("imports")


@pytest.fixture(scope="module")
def commands():
    return interface.commands()


def assert_accepts(new, old):
    """What was required may have become optional, and one value may have become several."""
    assert new["required"] <= old["required"]
    assert new["many"] >= old["many"]
    assert new.get("takes_value") == old.get("takes_value")
    assert old["required"] or new["default"] == old["default"]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_takes_what_it_took(commands, name):
    new, old = commands[name], COMMANDS[name]
    for flag, facts in old["flags"].items():
        assert_accepts(new["flags"][flag], facts)
    for place, facts in enumerate(old["arguments"]):
        assert_accepts(new["arguments"][place], facts)
    added = [facts for flag, facts in new["flags"].items() if flag not in old["flags"]]
    assert not any(facts["required"] for facts in added + new["arguments"][len(old["arguments"]) :])


def test_every_setting_keeps_its_default():
    old, new = recorded("settings"), interface.settings()
    assert {key: new.get(key) for key in old} == old


def assert_callable_as_before(new, old):
    def name(parameter):
        return parameter.strip("*=")

    by_position = [name(parameter) for parameter in old if not parameter.startswith("*")]
    assert [parameter.rstrip("=") for parameter in new[: len(by_position)]] == by_position
    assert set(map(name, old)) <= set(map(name, new))
    required_before = {name(parameter) for parameter in old if not parameter.endswith("=")}
    for parameter in new:
        assert parameter.endswith("=") or "..." in parameter or name(parameter) in required_before


@pytest.mark.parametrize("name", IMPORTS)
def test_a_public_name_is_used_as_before(name):
    if name.startswith("kiss_lab.pettingzoo_env"):
        pytest.importorskip("pettingzoo")
    thing, old = pkgutil.resolve_name(name), IMPORTS[name]
    new = interface.describe(thing)
    assert old.get("values", {}).items() <= new.get("values", {}).items()
    if old.get("parameters") is not None:
        assert_callable_as_before(interface.parameters(thing), old["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"] or hasattr(thing, member)
        if parameters is not None:
            assert_callable_as_before(interface.parameters(getattr(thing, member)), parameters)


@pytest.mark.parametrize(
    "new",
    [
        ["b", "a=", "*c="],
        ["a", "*b=", "*c="],
        ["a", "b", "*c="],
        ["a", "b="],
        ["a", "b=", "*c=", "*d"],
    ],
)
def test_a_changed_signature_is_noticed(new):
    with pytest.raises(AssertionError):
        assert_callable_as_before(new, ["a", "b=", "*c="])
