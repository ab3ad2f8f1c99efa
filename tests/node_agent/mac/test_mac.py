"""Expected rewards are worked out by hand from equations (4) and (5) and Table 2 of the paper."""

import pytest

from node_agent import Action
from node_agent.mac.mac import Mac
from node_agent.mac.ordering import parse_numbered
from node_agent.mac.settings import MacSettings
from node_agent.traffic.sources import Saturated, Traffic
from slot_protocol import Result
from tests.scripted import ScriptedNode

TX, SENSE = Action.TX, Action.SENSE


class Silent(Traffic):
    def arrivals(self, room):
        return 0


def make_node(traffic=None, mac=None, **reward):
    return ScriptedNode(traffic, mac=mac or {}, reward={"grace_std": 0} | reward)


@pytest.mark.parametrize(
    ("traffic", "action", "result", "reward", "observation"),
    [
        (Saturated, TX, Result.ACK, 1.0, (1, -1, 0, 0, 0)),
        (Saturated, TX, Result.NO_ACK, -1.0, (1, -1, 1, 0, 0)),
        (Silent, TX, Result.ACK, -0.5, (0, -1, 0, 0, 0)),
        (Silent, TX, Result.NO_ACK, -1.0, (0, -1, 0, 0, 0)),
        (Silent, SENSE, Result.IDLE, 0.5, (0, 0, 0, 0, 1)),
        (Saturated, SENSE, Result.IDLE, 0.0, (1, 0, 0, 1, 1)),
        (Saturated, SENSE, Result.SUCCESS, 0.0, (1, 1, 0, 1, 1)),
        (Saturated, SENSE, Result.COLLISION, 0.0, (1, -1, 0, 1, 1)),
        (Saturated, TX, Result.MISSED, 0.0, (1, -1, 0, 1, 1)),
    ],
)
def test_one_slot(traffic, action, result, reward, observation):
    step = make_node(traffic()).play(action, result)
    assert (step.reward, step.observation) == (reward, observation)


def test_a_frame_gets_nine_attempts_and_the_last_pays_the_drop_penalty():
    node = make_node(drop=-3)
    steps = [node.play(TX, Result.NO_ACK) for _ in range(9)]
    assert [step.reward for step in steps] == [-1] * 8 + [-3]
    assert [step.observation.retries for step in steps] == [1, 2, 3, 4, 5, 6, 7, 8, 0]
    assert node.mac.act(True, 9).dropped == 1
    node.play(SENSE, Result.IDLE)
    assert node.mac.act(True, 10).dropped == 0


def test_a_kept_frame_pays_the_drop_penalty_and_counts_its_retries_anew():
    node = make_node(mac={"max_retries": 2, "drop_at_retry_limit": False}, drop=-3)
    steps = [node.play(TX, Result.NO_ACK) for _ in range(6)]
    assert [step.reward for step in steps] == [-1, -1, -3] * 2
    assert [step.observation.retries for step in steps] == [1, 2, 0] * 2
    act = node.mac.act(True, 6)
    assert (act.waited, act.dropped, act.offered) == (6, 0, 0)
    node.play(TX, Result.ACK)
    assert node.mac.act(True, 7).waited == 0


def test_the_delay_penalty_starts_after_the_grace_period_and_saturates():
    node = make_node()
    rewards = [node.play(SENSE, Result.IDLE).reward for _ in range(60)]
    assert rewards[:25] == [0] * 25
    assert rewards[25:50] == pytest.approx([-waited / 25 for waited in range(1, 26)])
    assert rewards[50:] == [-1] * 10


def test_the_grace_period_is_rounded_gaussian():
    node = make_node(grace_std=3)
    penalised = 0
    for _ in range(2000):
        node.play(TX, Result.ACK)
        penalised += [node.play(SENSE, Result.IDLE).reward for _ in range(23)][22] < 0
    # 22 >= 25 + round(xi) when xi < -2.5, and Phi(-2.5 / 3) = 0.202.
    assert penalised / 2000 == pytest.approx(0.202, abs=0.03)


def test_sensing_keeps_the_retry_count_and_transmitting_clears_the_idle_count():
    node = make_node()
    node.play(TX, Result.NO_ACK)
    assert node.play(SENSE, Result.IDLE).observation == (1, 0, 1, 1, 1)
    assert node.mac.act(True, 2).waited == 2
    assert node.play(TX, Result.ACK).observation == (1, -1, 0, 0, 0)


def test_the_reward_uses_the_buffer_from_before_the_slots_arrivals():
    class SecondSlot(Traffic):
        counts = iter([0, 1])

        def arrivals(self, room):
            return next(self.counts)

    step = make_node(SecondSlot()).play(SENSE, Result.IDLE)
    assert (step.reward, step.observation.buffer) == (0.5, 1)


def test_listen_before_talk_needs_an_idle_slot():
    node = make_node(mac={"listen_before_talk": True})
    permitted = []
    for result in (Result.COLLISION, Result.SUCCESS, Result.IDLE):
        node.play(SENSE, result)
        permitted.append(node.mac.may_transmit())
    assert permitted == [False, False, True]


def test_an_empty_transmission_carries_no_frame_and_can_be_forbidden():
    assert make_node(Silent()).mac.act(True, 0).frame is None
    assert make_node(Silent()).mac.may_transmit()
    assert not make_node(Silent(), {"empty_transmissions": False}).mac.may_transmit()


class Letters(Traffic):
    def __init__(self, letters):
        self.letters, self.fates = list(letters), []

    def arrivals(self, room):
        return min(room, len(self.letters))

    def next_payload(self):
        return self.letters.pop(0).encode()

    def finished(self, payload, acknowledged):
        self.fates.append((payload, acknowledged))


def with_lanes(count, traffic, **settings):
    mac = Mac(MacSettings(queue=8, **settings), traffic)
    assert [mac.add_lane() for _ in range(1, count)] == list(range(1, count))
    mac.use_lanes(count)
    return mac


def test_open_frames_count_their_own_retries_and_finish_in_order():
    traffic = Letters("abc")
    mac = with_lanes(3, traffic, max_retries=1)

    def sent(lane):
        return parse_numbered(mac.act(True, 0, lane).frame).payload

    assert [sent(lane) for lane in (0, 1, 2, 1)] == [b"a", b"b", b"c", b"b"]
    mac.apply_feedback(True, Result.ACK, lane=2)
    assert mac.apply_feedback(True, Result.MISSED, lane=1).retries == 0
    assert mac.apply_feedback(True, Result.NO_ACK, lane=0).retries == 1
    assert (sent(2), sent(0), traffic.fates) == (b"a", b"b", [])
    assert not mac.apply_feedback(True, Result.ACK, lane=0).dropped
    assert mac.apply_feedback(True, Result.NO_ACK, lane=2).dropped
    assert traffic.fates == [(b"a", False), (b"b", True), (b"c", True)]
    assert [mac.act(False, 0, lane).dropped for lane in range(3)] == [0, 0, 1]


def test_an_empty_transmission_takes_no_credit_for_a_frame_that_another_lane_gave_back():
    traffic = Letters("a")
    mac = with_lanes(2, traffic)
    assert [mac.act(True, 0, lane).frame is None for lane in (0, 1)] == [False, True]
    mac.apply_feedback(True, Result.NO_ACK, lane=0)
    assert not mac.apply_feedback(True, Result.ACK, lane=1).had_frame
    assert traffic.fates == []


def test_the_frames_of_lanes_that_close_go_out_in_order_and_bare():
    mac, frames = with_lanes(3, Letters("abc")), []
    for lane in 1, 2, 0:
        mac.act(True, 0, lane)
    mac.use_lanes(1)
    mac.apply_feedback(True, Result.MISSED)
    for slot in range(3):
        frames.append(mac.act(True, slot).frame)
        mac.apply_feedback(True, Result.ACK)
    assert frames == [b"a", b"b", b"c"]


class Timetable(Traffic):
    def __init__(self, *counts):
        self.counts = list(counts)

    def arrivals(self, room):
        return self.counts.pop(0) if self.counts else 0


def queues(mac, slots):
    reports = [mac.last_slot, *(mac.apply_feedback(False, Result.IDLE) for _ in range(slots))]
    return [(report.queued, report.age) for report in reports]


@pytest.mark.parametrize(
    ("settings", "seen"),
    [
        ({}, [(1, 0), (2, 1), (2, 2), (2, 3), (2, 4)]),
        ({"keep": "newest"}, [(1, 0), (2, 1), (2, 1), (2, 2), (2, 0)]),
        ({"deadline": 2}, [(1, 0), (2, 1), (2, 1), (1, 1), (2, 0)]),
        ({"deadline": 1}, [(1, 0), (1, 0), (1, 0), (0, 0), (2, 0)]),
    ],
)
def test_a_report_has_the_queues_length_and_its_first_frames_age(settings, seen):
    assert queues(Mac(MacSettings(queue=2, **settings), Timetable(1, 1, 1, 0, 9)), 4) == seen


def test_frames_past_their_deadline_are_reported_as_dropped_but_cost_no_penalty():
    mac = Mac(MacSettings(queue=4, deadline=2), Timetable(3, 1))
    assert mac.apply_feedback(True, Result.NO_ACK).retries == 1
    report = mac.apply_feedback(True, Result.NO_ACK)
    act = mac.act(True, 2)
    assert (report.dropped, report.retries, act.dropped, act.waited) == (False, 0, 3, 1)


def test_a_frame_that_is_pushed_out_is_reported_only_if_it_was_sent_even_before_a_restart():
    settings = MacSettings(keep="newest")
    mac, resumed = Mac(settings, Timetable(1, 1)), Mac(settings, Timetable(0, 1))
    mac.apply_feedback(False, Result.IDLE)
    assert mac.act(True, 1).dropped == 0
    mac.apply_feedback(True, Result.NO_ACK)
    resumed.restore(mac.save())
    resumed.apply_feedback(False, Result.IDLE)
    assert (resumed.act(True, 3).dropped, resumed.act(True, 3).waited) == (1, 0)


@pytest.mark.parametrize(("result", "dropped"), [(Result.ACK, 0), (Result.NO_ACK, 1)])
@pytest.mark.parametrize("settings", [{"deadline": 1}, {"keep": "newest"}])
def test_a_frame_in_an_open_slot_is_given_up_only_once_it_has_failed(settings, result, dropped):
    mac = Mac(MacSettings(**settings), Timetable(1, 1, 1))
    mac.add_lane()
    mac.use_lanes(2)
    mac.act(True, 0, 0)
    mac.apply_feedback(False, Result.IDLE, lane=1)
    assert mac.act(False, 1, 1).dropped == 0
    report = mac.apply_feedback(True, result, lane=0)
    assert (report.queued, report.age) == (1, 0)
    # The frame of slot 1 was never sent, so only a deadline reports it.
    assert mac.act(False, 2, 0).dropped == dropped + ("deadline" in settings)


def test_synthetic_frames_come_back_from_their_lanes_in_the_order_of_their_arrival():
    mac = with_lanes(2, Timetable(1, 1))
    mac.apply_feedback(False, Result.IDLE)
    assert [mac.act(True, 1, lane).waited for lane in (0, 1)] == [1, 0]
    assert [mac.apply_feedback(True, Result.NO_ACK, lane=lane).age for lane in (0, 1)] == [2, 3]


def test_an_applications_frames_have_no_deadline():
    traffic = Letters("a")
    traffic.most_waiting = 1
    assert queues(Mac(MacSettings(deadline=1), traffic), 2) == [(1, 0), (1, 1), (1, 2)]


def test_frames_in_flight_are_saved_with_their_lanes_and_their_failures():
    mac, resumed = (
        with_lanes(3, each, max_retries=1) for each in (Timetable(1, 1, 1), Timetable())
    )
    for lane, result in ((0, Result.NO_ACK), (1, Result.NO_ACK), (2, Result.ACK)):
        mac.act(True, 0, lane)
        mac.apply_feedback(True, result, lane=lane)
    acts = [mac.act(True, 3, 2)]
    mac.apply_feedback(False, Result.IDLE, lane=0)
    acts.append(mac.act(True, 4, 0))
    for lane in range(3):
        resumed.restore(mac.save(lane), lane)
    assert [resumed.act(True, 3, 2), resumed.act(True, 4, 0)] == acts
    for lane in (2, 0):
        report = resumed.apply_feedback(True, Result.NO_ACK, lane=lane)
        assert report == mac.apply_feedback(True, Result.NO_ACK, lane=lane)


def test_a_mac_that_has_one_lane_of_several_counts_its_waiting_in_the_slots_of_all():
    mac = with_lanes(1, Timetable(1))
    mac.apply_feedback(False, Result.IDLE)
    assert mac.act(True, 5, lanes=5).waited == 5
