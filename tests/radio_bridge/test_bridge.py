import pytest

from radio_bridge import Report
from radio_bridge.bridge import Bridge
from slot_protocol import Act, End, Feedback, Join, Leave, Reason, Refused, Result, Welcome

JOIN = Join("a", 1)
SENSE = (False, None)
TIMEOUT_S = 10


class Recorded:
    """A bridge whose calls return its replies, then the (transmit, frame) that its radio got."""

    def __init__(self, *arguments):
        self._acts = []
        self._bridge = Bridge(lambda act, _: self._acts.append(act), *arguments)

    def __getattr__(self, name):
        member = getattr(self._bridge, name)

        def call(*arguments):
            self._acts.clear()
            return [*member(*arguments), *((act.transmit, act.frame) for act in self._acts)]

        return call if callable(member) else member


def report(bridge, *results, slot_us=0, now=0.0):
    return bridge.report([Report(result) for result in results], slot_us, 8, now)


def to_node(*messages, peer="peer"):
    return [(peer, message) for message in messages]


def serving(slots=None, slot_us=0):
    bridge = Recorded(TIMEOUT_S, slots)
    assert bridge.receive("peer", JOIN, 0) == []
    assert report(bridge, Result.MISSED, slot_us=slot_us) == to_node(Welcome(0, slot_us))
    return bridge


def test_actions_go_to_the_radio_and_reports_to_the_node():
    bridge = serving()
    assert bridge.receive("peer", Act(0, True, b"out"), 0) == [(True, b"out")]
    assert report(bridge, Result.ACK) == to_node(Feedback(0, Result.ACK))
    assert bridge.receive("peer", Act(1, False), 0) == [SENSE]
    heard = bridge.report([Report(Result.SUCCESS, b"in")], 0, 8, 0)
    assert heard == to_node(Feedback(1, Result.SUCCESS, b"in"))


def test_a_repeated_action_is_not_sent_twice_and_gets_its_feedback_again():
    bridge = serving()
    bridge.receive("peer", Act(0, True), 0)
    assert bridge.receive("peer", Act(0, True), 1) == []
    report(bridge, Result.NO_ACK)
    assert bridge.receive("peer", Act(0, True), 2) == to_node(Feedback(0, Result.NO_ACK))


def test_a_late_or_early_action_never_reaches_the_radio():
    bridge = serving(slot_us=5000)
    missed = report(bridge, Result.MISSED, Result.MISSED, slot_us=5000)
    assert missed == to_node(Feedback(0, Result.MISSED), Feedback(1, Result.MISSED))
    for slot in (0, 1):
        assert bridge.receive("peer", Act(slot, True), 0) == []
    assert bridge.receive("peer", Act(3, True), 0) == to_node(Refused(Reason.NOT_JOINED))
    assert bridge.drops.counts == {"late": 2, "early": 1}


def test_a_frame_that_no_slot_holds_is_neither_sent_nor_acknowledged():
    bridge = serving()
    assert bridge.receive("peer", Act(0, True, bytes(9)), 0) == [SENSE]
    assert report(bridge, Result.IDLE) == to_node(Feedback(0, Result.NO_ACK))
    assert bridge.drops.counts == {"frame_too_long": 1}
    assert bridge.receive("peer", Act(1, True, bytes(8)), 0) == [(True, bytes(8))]


def test_a_stranger_is_told_to_join_and_cannot_remove_the_node():
    bridge = serving()
    refusal = to_node(Refused(Reason.NOT_JOINED), peer="other")
    assert bridge.receive("other", Act(0, True), 0) == refusal
    assert bridge.receive("other", Leave(), 0) == []
    assert bridge.receive("peer", Act(0, False), 0) == [SENSE]


def test_a_node_takes_its_place_over_to_a_new_connection():
    bridge = serving()
    bridge.receive("peer", Act(0, True), 0)
    report(bridge, Result.ACK)
    again = to_node(Feedback(0, Result.ACK), Welcome(1), peer="new")
    assert bridge.receive("new", JOIN, 1) == again


@pytest.mark.parametrize(("name", "reason"), [("a", Reason.ID_IN_USE), ("b", Reason.NOT_ADMITTED)])
def test_a_second_node_is_refused_once_the_first_shows_life(name, reason):
    bridge = serving()
    assert bridge.receive("other", Join(name, 2), 1) == []
    bridge.receive("peer", Act(0, False), 1.5)
    assert bridge.receive("other", Join(name, 2), 2) == to_node(Refused(reason), peer="other")


def test_a_restarted_node_follows_its_dead_self_and_the_air_goes_on_between():
    bridge = serving()
    assert bridge.receive("new", Join("a", 2), 1) == bridge.receive("new", Join("a", 2), 2) == []
    assert bridge.tick(TIMEOUT_S - 1) == []
    assert bridge.tick(TIMEOUT_S + 1) == [SENSE]
    assert report(bridge, Result.IDLE, now=11) == [SENSE]
    assert bridge.receive("new", Join("a", 2), 12) == []
    assert report(bridge, Result.IDLE, now=12) == to_node(Welcome(2), peer="new")


def test_the_last_words_of_a_dead_node_do_not_bar_its_restart():
    bridge = serving()
    assert bridge.receive("new", Join("a", 2), 1) == []
    bridge.receive("peer", Act(0, False), 1.01)
    assert bridge.receive("new", Join("a", 2), 2) == []
    assert bridge.tick(TIMEOUT_S + 2) == []
    assert bridge.receive("new", Join("a", 2), 13) == []
    assert report(bridge, Result.IDLE, now=13) == to_node(Welcome(1), peer="new")


def test_time_in_which_the_bridge_stood_still_is_not_the_nodes_silence():
    bridge = serving()
    for now in (1, *range(100, 101 + TIMEOUT_S)):
        assert bridge.tick(now) == []
    assert bridge.tick(101 + TIMEOUT_S) == [SENSE]


def test_only_an_acknowledged_frame_is_a_delivery():
    bridge = serving(slots=4)
    slots = [(b"x", Result.ACK), (None, Result.ACK), (b"x", Result.NO_ACK), (b"", Result.ACK)]
    for slot, (frame, result) in enumerate(slots):
        bridge.receive("peer", Act(slot, True, frame), 0)
        report(bridge, result)
    assert (bridge.delivered, bridge.delivered_in_second_half) == (2, 1)


def test_a_node_outlasts_a_stalled_radio_by_repeating_itself():
    bridge = serving()
    for now in range(3 * TIMEOUT_S):
        bridge.receive("peer", Act(0, True), now)
        assert bridge.tick(now) == []
    assert report(bridge, Result.ACK, now=30) == to_node(Feedback(0, Result.ACK))


def test_the_first_slot_waits_for_a_node_but_not_for_ever():
    bridge = Recorded(TIMEOUT_S)
    assert report(bridge, Result.MISSED) == bridge.tick(TIMEOUT_S - 1) == []
    assert bridge.tick(TIMEOUT_S + 1) == [SENSE]


def test_leaving_frees_the_slot():
    assert serving().receive("peer", Leave(), 0) == [SENSE]


def test_the_run_ends_after_its_slots_and_its_second_half_is_counted():
    bridge = serving(slots=4)
    report(bridge, Result.ACK, Result.ACK, Result.IDLE)
    assert report(bridge, Result.ACK, Result.ACK) == to_node(Feedback(3, Result.ACK), End())
    assert bridge.finished
    assert bridge.second_half == {Result.IDLE: 1, Result.ACK: 1}


@pytest.mark.parametrize(
    ("peer", "message"), [("other", JOIN), ("peer", Act(0, True)), ("peer", Leave())]
)
def test_a_key_speaks_for_its_own_id_alone(peer, message):
    bridge = serving()
    refusal = to_node(Refused(Reason.WRONG_KEY), peer=peer)
    assert bridge.receive_signed("b", peer, message, 0) == refusal
    assert bridge.receive_signed("a", "peer", Act(0, False), 0) == [SENSE]
