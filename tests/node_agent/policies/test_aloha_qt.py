import copy
import json
import pickle

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.effects import describe_unused
from node_agent import NodeSettings, check_policy
from node_agent.application.header import Header
from node_agent.application.opening import open_link
from node_agent.application.segment import Segment
from node_agent.application.settings import ApplicationSettings
from node_agent.mac.signature import signature_of
from node_agent.station import Station
from node_agent.traffic.sources import Saturated
from slot_protocol import Result

both = pytest.mark.parametrize("policy", ["aloha-qt", "aloha-qtf"])


def station(policy, traffic=None, **own):
    settings = NodeSettings(policy=policy, **{policy.replace("-", "_"): own} if own else {})
    return Station("a", 1, settings, traffic)


def with_weights(node, weights):
    node.policy.restore(node.policy.save() | {"weights": np.array(weights, float)})
    return node


def weights(node):
    return node.policy.save()["weights"]


def senders(node):
    return set(node.policy.save()["senders"]) - {None}


def play(node, slots, first=0):
    """Beside three signing nodes, which leave every other slot free."""
    sent = []
    for slot in range(slots):
        sent.append(node.act(first + slot).transmit)
        if sent[-1]:
            node.apply_feedback(Result.NO_ACK if slot % 2 else Result.ACK)
        elif slot % 2:
            node.apply_feedback(Result.SUCCESS, signature_of(str(slot % 3)))
        else:
            node.apply_feedback(Result.IDLE)
    return sent


@both
def test_it_conforms(policy):
    assert len(check_policy(policy)) == 5


@both
def test_it_counts_its_own_slots(policy):
    sent = play(station(policy), 400)
    assert 0 < sum(sent[200:]) <= 100
    assert sent == play(station(policy), 400, first=77)


@both
def test_it_goes_on_exactly_from_a_copy_a_pickle_and_a_saved_state(policy):
    node, resumed = station(policy), station(policy)
    play(node, 300)
    resumed.restore(node.save())
    twins = [copy.deepcopy(node), pickle.loads(pickle.dumps(node)), resumed]
    expected = play(node, 300)
    for twin in twins:
        assert play(twin, 300) == expected
        assert np.array_equal(weights(twin), weights(node))


@both
def test_a_state_of_another_depth_is_refused(policy):
    with pytest.raises(InputError, match=r"saved with aloha_qtf?\.depth = 8"):
        station(policy, depth=3).restore(station(policy).save())


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ([0.1, 0.1, 0.5, 0.1, 0.1, 0.4, 0.1], [False, True, False, True]),
        ([0.1, 0.1, 0.9, 0.96, 0.1, 0.1, 1.0], [True, False, False, True]),
    ],
)
def test_it_follows_the_heaviest_schedule_and_all_over_the_threshold(given, sent):
    node = with_weights(station("aloha-qt", depth=2), given)
    for expected in sent * 2:
        assert node.act(0).transmit == expected
        node.apply_feedback(Result.MISSED)  # which keeps the count going, and teaches nothing
    assert weights(node).tolist() == given


def test_lost_weight_is_shared_out_only_while_the_total_is_low():
    low, high = (with_weights(station("aloha-qt", depth=1), [w] * 3) for w in (0.2, 0.6))
    for node in (low, high):
        node.apply_feedback(Result.COLLISION)
    assert weights(low).sum() == pytest.approx(0.6)
    assert weights(low)[2] > 0.2
    assert weights(high)[2] == 0.6 > weights(high)[:2].max()


@pytest.mark.parametrize(("heard", "keeps"), [("bbb", True), ("bcd", False)])
def test_qtf_gives_up_a_slot_only_if_it_has_more_than_its_share(heard, keeps):
    node = station("aloha-qtf", depth=2, give_up=1)
    for sender in f"b{heard}":
        node.apply_feedback(Result.SUCCESS, signature_of(sender))
    with_weights(node, [0.5, 1, 0.5, 0.5, 0.5, 0.5, 0.5])  # it asks for half the slots
    assert node.act(0).transmit
    node.apply_feedback(Result.ACK)
    assert weights(node)[1] == (1 if keeps else 0)


def test_qtf_counts_senders_and_collisions_for_one_cycle():
    node = station("aloha-qtf", depth=3)
    for frame in (signature_of("b"), signature_of("c"), signature_of("b"), b"", b"foreign"):
        node.apply_feedback(Result.SUCCESS, frame)
    assert len(senders(node)) == 3  # frames that name nobody count as one sender's
    for _ in range(2):
        node.apply_feedback(Result.COLLISION)
    assert len(senders(node)) == 5
    for _ in range(8):
        node.apply_feedback(Result.IDLE)
    assert not senders(node)


def test_only_qtf_signs_its_frames():
    assert station("aloha-qtf").mac.act(True, 0).frame == signature_of("a")
    for policy in ("aloha-qt", "eb-aloha"):
        assert station(policy).mac.act(True, 0).frame == b""


def test_an_applications_frames_go_out_unchanged_and_it_hears_no_signature():
    class Application(Saturated):
        received = ()

        def next_payload(self):
            return b"mine"

        def heard(self, payload):
            self.received += (payload,)

    application = Application()
    node = station("aloha-qtf", application)
    assert node.mac.act(True, 0).frame == b"mine"
    for frame in (signature_of("b"), b"theirs"):
        node.apply_feedback(Result.SUCCESS, frame)
    assert application.received == (b"theirs",)


def test_qtf_reads_the_sender_of_an_applications_frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open_link(ApplicationSettings(bind="ipc://app"), "a") as link:
        node = station("aloha-qtf", link)
        node.apply_feedback(Result.SUCCESS, Header(b"run-id", 0, "b").pack() + b"hello")
        for number in range(2):
            node.apply_feedback(Result.SUCCESS, Segment(b"c-runs", number, b"", b"").pack())
    assert senders(node) == {"b", b"c-runs".hex()}


def test_each_qtf_node_hears_of_every_other():
    network = Network(plan_run({"policy": "aloha-qtf", "nodes": 4, "slots": 600, "seed": 1}))
    while not network.finished:
        network.step()
    for node in network.stations:
        assert senders(node) & set("0123") == set("0123") - {node.node_id}


def test_ten_nodes_learn_a_schedule_and_qtf_shares_it_fairly():
    plain, fair = (
        simulate({"policy": policy, "nodes": 10, "slots": 5000, "seed": 1})
        for policy in ("aloha-qt", "aloha-qtf")
    )
    assert plain["throughput"] > 0.75
    assert fair["throughput"] > 0.85
    assert fair["fairness"] > 0.95 > plain["fairness"]


def test_each_reads_only_its_own_settings():
    plan = plan_run({"policy": "aloha-qtf", "aloha_qt": {"depth": 4}, "aloha_qtf": {"depth": 4}})
    assert describe_unused(plan.verdicts("kiss run")) == [
        "aloha_qt.depth has no effect: not read by the policy aloha-qtf"
    ]


@pytest.mark.slow
def test_they_run_as_daemons_with_the_same_trace(kiss, tmp_path):
    groups = '[[groups]]\nnodes = 3\npolicy = "aloha-qtf"\n[[groups]]\npolicy = "aloha-qt"\n'
    (tmp_path / "trees.toml").write_text(f"slots = 400\nseed = 1\n{groups}")
    daemons, together = (
        json.loads(kiss("run", "trees.toml", "--json", *mode).stdout)
        for mode in ([], ["--in-process"])
    )
    assert daemons == together
    assert all(node["delivered"] for node in daemons["per_node"][:3])
