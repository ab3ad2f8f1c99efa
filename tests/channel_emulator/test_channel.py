"""The channel's state machine, handed its messages and the time."""

import pytest

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import MAX_NODES, EmulatorSettings
from kiss_base.errors import RunError
from slot_protocol import Act, End, Feedback, Join, Leave, Reason, Refused, Result, Welcome
from slot_protocol.roster import ActivePeriod

NOT_JOINED = Refused(Reason.NOT_JOINED)


def started(ids="ab", *, slots=None, schedule=None, **settings):
    """A channel whose slot 0 opened at time 0. A node's peer is its id in capitals."""
    records = []
    channel = Channel(
        IdealMedium(),
        EmulatorSettings(**settings),
        records.append,
        nodes=len(ids),
        slots=slots,
        schedule=schedule,
    )
    for node_id in ids:
        channel.receive(node_id.upper(), Join(node_id, 1), 0)
    return channel, records


def pass_time(channel, start, end, alive=()):
    """Tick once a second, while the nodes in `alive` repeat their action."""
    replies = []
    for now in range(start, end + 1):
        for peer in alive:
            replies += channel.receive(peer, Act(channel.slot, False), now)
        replies += channel.tick(now)
    return replies


def test_slot_0_waits_for_the_quorum_and_a_later_node_for_a_boundary():
    channel = Channel(IdealMedium(), EmulatorSettings(), lambda _: None, nodes=2)
    assert not channel.receive("A", Join("a", 1), 0)
    assert channel.receive("B", Join("b", 1), 0) == [("A", Welcome(0)), ("B", Welcome(0))]
    assert not channel.receive("C", Join("c", 1), 0)
    channel.receive("A", Act(0, False), 0)
    assert channel.receive("B", Act(0, False), 0)[-1] == ("C", Welcome(1))


def test_the_first_action_stands_and_strays_are_counted():
    channel, records = started()
    channel.receive("A", Act(0, True, b"first"), 0)
    assert not channel.receive("A", Act(0, False), 0)
    assert not channel.receive("B", Act(7, True), 0)
    assert channel.receive("X", Act(0, True), 0) == [("X", NOT_JOINED)]
    channel.receive("B", Act(0, False), 0)
    assert records[0].senders == ["a"]
    assert channel.receive("A", Act(0, True, b"first"), 0) == [("A", Feedback(0, Result.ACK))]
    assert channel.drops.counts == {"repeated": 2, "early": 1}


def test_a_silent_node_is_evicted_and_can_come_back():
    channel, records = started()
    assert not pass_time(channel, 0, 10, alive="A")
    assert pass_time(channel, 11, 11, alive="A") == [("A", Feedback(0, Result.IDLE))]
    assert channel.receive("B", Act(0, False), 11) == [("B", NOT_JOINED)]
    channel.receive("B", Join("b", 1), 11)
    assert ("B", Welcome(2)) in channel.receive("A", Act(1, False), 11)
    assert (channel.evictions, [record.present for record in records]) == (1, [1, 1])


def test_a_silent_node_can_fail_the_run():
    channel, _ = started(on_timeout="fail")
    with pytest.raises(RunError, match="agent b was silent"):
        pass_time(channel, 0, 11, alive="A")


def test_two_evictions_in_the_last_slot():
    channel, records = started(slots=1)
    channel.receive("B", Act(0, False), 0)
    pass_time(channel, 0, 11)
    assert (channel.finished, len(records)) == (True, 1)


def test_a_channel_that_stood_still_blames_nobody():
    channel, _ = started()
    channel.tick(0)
    channel.tick(100)
    assert channel.evictions == 0


def test_an_action_outlives_its_leaving_node():
    channel, records = started()
    channel.receive("A", Act(0, True, b"bye"), 0)
    channel.receive("A", Leave(), 0)
    assert channel.receive("B", Act(0, False), 0) == [("B", Feedback(0, Result.SUCCESS, b"bye"))]
    channel.receive("B", Act(1, False), 0)
    assert records[1].left == ["a"]


def test_a_rival_is_refused_only_once_the_holder_shows_life():
    channel, _ = started()
    assert not channel.receive("R", Join("a", 2), 1)
    assert not channel.receive("R", Join("a", 2), 2)
    channel.receive("A", Act(0, False), 2)
    assert channel.receive("R", Join("a", 2), 3) == [("R", Refused(Reason.ID_IN_USE))]


def test_being_admitted_is_no_sign_of_life():
    channel, _ = started("a")
    channel.receive("B", Join("b", 1), 0)
    channel.receive("R", Join("b", 2), 1)
    assert ("B", Welcome(1)) in channel.receive("A", Act(0, False), 2)
    assert not channel.receive("R", Join("b", 2), 3)


def test_a_restarted_node_gets_its_id_after_the_eviction():
    channel, _ = started("a")
    assert not channel.receive("R", Join("a", 2), 0)
    pass_time(channel, 0, 11)
    assert channel.receive("R", Join("a", 2), 11) == [("R", Welcome(0))]


def test_a_new_connection_learns_how_its_last_action_went():
    channel, _ = started("a", slot_ms=10)
    channel.receive("A", Act(0, True, b""), 0)
    channel.tick(0.055)
    assert channel.receive("N", Join("a", 1), 0.055) == [
        ("N", Feedback(0, Result.ACK)),
        ("N", Welcome(5, 10_000)),
    ]
    assert channel.receive("A", Act(5, True), 0.055) == [("A", NOT_JOINED)]


def test_a_schedule_admits_its_own_nodes_for_their_stay_alone():
    channel, _ = started(schedule={"a": ActivePeriod(), "b": ActivePeriod(0, 1)})
    assert channel.receive("X", Join("x", 1), 0) == [("X", Refused(Reason.NOT_ADMITTED))]
    channel.receive("A", Act(0, False), 0)
    assert ("B", End()) in channel.receive("B", Act(0, False), 0)
    assert channel.receive("B", Join("b", 1), 0) == [("B", End())]


def test_a_node_whose_stay_ends_while_it_waits_is_not_admitted():
    channel, _ = started(schedule={"a": ActivePeriod(), "b": ActivePeriod(0, 1)})
    channel.receive("B", Leave(), 0)
    channel.receive("B", Join("b", 2), 0)
    assert channel.receive("A", Act(0, False), 0)[1:] == [("B", End())]


def test_a_full_channel_and_a_second_id_on_one_connection_are_refused():
    channel, _ = started("a")
    refusal = Refused(Reason.NOT_ADMITTED)
    assert channel.receive("A", Join("z", 1), 0) == [("A", refusal)]
    replies = [channel.receive(n, Join(str(n), 1), 0) for n in range(MAX_NODES)]
    assert [reply for reply in replies if reply] == [[(MAX_NODES - 1, refusal)]]


@pytest.mark.parametrize(
    ("peer", "message"), [("X", Join("a", 1)), ("A", Act(0, True)), ("A", Leave())]
)
def test_a_key_speaks_for_its_own_id_alone(peer, message):
    channel, records = started("a")
    assert channel.receive_signed("b", peer, message, 0) == [(peer, Refused(Reason.WRONG_KEY))]
    assert channel.receive_signed("a", "A", Act(0, False), 0) == [("A", Feedback(0, Result.IDLE))]
    assert records[0].senders == []


def test_a_real_time_slot_ends_on_the_clock_and_a_late_node_is_told():
    channel, records = started(slot_ms=10)
    channel.receive("A", Act(0, True, b"hi"), 0.001)
    assert not channel.tick(0.0099)
    late = Feedback(0, Result.MISSED, b"hi")  # its radio was listening all the same
    assert channel.tick(0.01) == [("A", Feedback(0, Result.ACK)), ("B", late)]
    assert not channel.receive("B", Act(0, True, b""), 0.011)
    for peer in "AB":
        assert not channel.receive(peer, Act(1, False), 0.012)
    assert (records[0].senders, records[0].missed, len(records)) == (["a"], ["b"], 1)
    assert (channel.missed, channel.drops.counts) == (1, {"late": 1})


def test_late_ticks_do_not_move_the_clock():
    channel, _ = started(slot_ms=10, timeout_s=1000)
    for _ in range(5000):
        channel.tick(channel.deadline + 0.004)
    assert channel.deadline == pytest.approx(50.01, abs=1e-9)
    assert channel.late_slots == 0


def test_a_long_stall_is_caught_up_in_bounded_steps():
    channel, records = started(slot_ms=1)
    channel.tick(2.0005)
    assert 0 < channel.slot < 2000
    while channel.deadline <= 2.0005:
        channel.tick(2.0005)
    assert [record.slot for record in records] == list(range(2000))
    assert channel.late_slots == 1999


def test_a_real_time_node_that_counts_another_channels_slots_is_sent_to_rejoin():
    channel, _ = started(slot_ms=10)
    assert channel.receive("A", Act(5000, False), 0) == [("A", NOT_JOINED)]
