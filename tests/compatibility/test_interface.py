"""Every command, flag, setting and public name of each release is still there. More may be."""

import pkgutil

import pytest

from tests.compatibility import interface
from tests.compatibility.releases import RELEASES, each_record, recorded


@pytest.fixture(scope="module")
def commands():
    return interface.commands()


def assert_accepts(new, old):
    """What was required may have become optional, and one value may have become several."""
    assert new["required"] <= old["required"]
    assert new["many"] >= old["many"]
    assert new.get("takes_value") == old.get("takes_value")
    assert old["required"] or new["default"] == old["default"]


@each_record("commands")
def test_a_command_takes_what_it_took(commands, name, old):
    new = commands[name]
    for flag, facts in old["flags"].items():
        assert_accepts(new["flags"][flag], facts)
    for place, facts in enumerate(old["arguments"]):
        assert_accepts(new["arguments"][place], facts)
    added = [facts for flag, facts in new["flags"].items() if flag not in old["flags"]]
    assert not any(facts["required"] for facts in added + new["arguments"][len(old["arguments"]) :])


def test_every_setting_keeps_its_default():
    new = interface.settings()
    for release in RELEASES:
        old = recorded(release, "settings")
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


@each_record("imports")
def test_a_public_name_is_used_as_before(name, old):
    if name.startswith("kiss_lab.pettingzoo_env"):
        pytest.importorskip("pettingzoo")
    thing = pkgutil.resolve_name(name)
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
