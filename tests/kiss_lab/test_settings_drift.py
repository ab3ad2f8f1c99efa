"""What the settings say of themselves is held against what a node does with them."""

import pytest

from kiss_base.conditions import Command, UsedBy
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.effects import judge
from kiss_lab.settings.keys import all_fields
from kiss_lab.settings.layers import with_values
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import flattened
from node_agent import NodeSettings
from node_agent.settings.plugins import POLICIES

SLOTS = 400
BASE = {"seed": 1, "nodes": 3, "traffic": {"rate": 0.3}, "learner.update_every": 16}
SECTIONS = ("learner.", "network.", "reward.", "mac.pacing.", "schedule.", "robust.")
# These bite only in a state that so short a run does not reach.
RARE = {"learner.final_epsilon", "mac.pacing.max_interval", "reward.drop"}
RARE |= {"reward.delay", "reward.grace_std", "reward.delay_ramp"}


def behaviour(plan):
    """The trace, and the rewards and losses on the way."""
    network = Network(plan)
    trace = [network.step() for _ in range(SLOTS)]
    return trace, [station.curve_so_far() for station in network.stations]


def another(key, value):
    if isinstance(value, bool):
        return not value
    if key in ("network.width", "network.heads", "network.history", "network.feedforward"):
        return 2 * value
    return max(value // 4, 1) + (value == 1) if isinstance(value, int) else value / 4 or 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "node",
    [
        *({"preset": name} for name in ("lite", "adaptive", "schedule")),
        # On a clear channel, only a threshold near the usual chance makes that chance matter.
        {"preset": "robust", "robust.threshold": 0.95},
        {"preset": "robust", "robust.predictor": False},
    ],
    ids=str,
)
def test_a_setting_changes_the_run_just_when_it_gets_no_warning(node):
    pytest.importorskip("node_agent.learner._fused", reason="needs the C extension")
    base = with_values({}, BASE | node)
    plain = plan_run(base)
    before, wrong = behaviour(plain), {}
    for key, value in flattened(plain.settings.model_dump()).items():
        if key.startswith(SECTIONS) and isinstance(value, int | float) and key != "network.layers":
            plan = plan_run(with_values(base, {key: another(key, value)}))
            reasons = {each.key: each.unused_because for each in plan.verdicts(Command.IN_PROCESS)}
            changes = behaviour(plan) != before
            if changes == bool(reasons[key]) and (changes or key not in RARE):
                wrong[key] = reasons[key] or "no warning, and no change"
    assert not wrong, "\n".join(map(str, wrong.items()))


@pytest.mark.parametrize(
    "node",
    [
        *({"policy": name} for name in POLICIES.built_in),
        {"policy": "p-aloha", "mac.listen_before_talk": True},
    ],
    ids=str,
)
def test_what_a_policy_never_hears_or_sends_gets_a_warning(node):
    pytest.importorskip("node_agent.learner._fused", reason="needs the C extension")
    # DLMA's updates are slow, and so are left until the last slots.
    own = {"robust": {"preset": "robust"}, "dlma": {"dlma.batch_size": SLOTS - 5}}
    base = with_values({}, {"seed": 1, "nodes": 4, "traffic": {"rate": 0.1}} | node)
    base = with_values(base, own.get(node["policy"]))
    plain = plan_run(base)
    before, _ = behaviour(plain)
    changes = {
        "channel.hidden": [[0, 1], [2, 3]],
        "channel.missed_detection": 0.5,
        "channel.false_alarm": 0.5,
        "mac.empty_transmissions": not plain.settings.mac.empty_transmissions,
    }
    for key, value in changes.items():
        plan = plan_run(with_values(base, {key: value}))
        reasons = {each.key: each.unused_because for each in plan.verdicts(Command.IN_PROCESS)}
        assert (behaviour(plan)[0] == before) == bool(reasons[key]), key


def test_every_setting_can_be_judged_for_every_command():
    given, settings = dict.fromkeys(all_fields(), 1), Settings()
    verdicts = [each for command in Command for each in judge(given, settings, (), command)]
    used = {each.key for each in verdicts if "not used by" not in (each.unused_because or "")}
    assert used == all_fields().keys() - {"groups"}


def test_each_section_that_is_not_a_nodes_names_its_commands():
    for name in Settings.model_fields.keys() - NodeSettings.model_fields.keys() - {"preset"}:
        assert any(isinstance(mark, UsedBy) for mark in Settings.model_fields[name].metadata), name
