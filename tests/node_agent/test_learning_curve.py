import errno
import os
from dataclasses import astuple

import numpy as np
import pytest
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from kiss_base.logs import configure_logs
from kiss_lab.settings.resolve import resolve
from node_agent.learning_curve import (
    FILE_NAME,
    MOST_POINTS,
    LearningCurve,
    read_curve,
    resume_curve,
    save_curve,
)
from node_agent.station import Station
from node_agent.types import LearningFigures
from slot_protocol import Result


def new_station(**settings):
    return Station("a", 1, resolve(settings or {"preset": "lite"}).for_node())


def run(station, slots):
    """The rewards, on a channel where another node takes every third slot."""
    rewards = []
    for slot in slots:
        sent = station.act(slot).transmit
        results = (Result.IDLE, Result.ACK) if slot % 3 else (Result.SUCCESS, Result.NO_ACK)
        station.apply_feedback(results[sent])
        rewards.append(station.observer.reward)
        if station.policy.owed_updates:
            station.train(station.policy.owed_updates)
    return rewards


def table(points):
    return np.array([astuple(point) for point in points], float)


@pytest.mark.parametrize(
    "settings", [{"preset": "schedule"}, {"preset": "lite"}, {"policy": "dlma"}]
)
def test_a_curve_has_the_rewards_that_the_node_got_and_all_its_updates(settings):
    station = new_station(**settings)
    rewards = run(station, range(250))
    points = station.curve_so_far()
    assert [(point.end, point.slots) for point in points] == [(100, 100), (200, 100), (250, 50)]
    means = [np.mean(rewards[first : first + 100]) for first in (0, 100, 200)]
    assert [point.reward for point in points] == pytest.approx(means)
    assert sum(point.updates for point in points) == station.updates > 0
    assert points[-1].loss > 0
    assert 1 > points[0].exploration > points[-1].exploration


def test_a_resumed_node_has_the_curve_of_one_that_never_stopped(tmp_path):
    whole, first, second = new_station(), new_station(), new_station()
    run(whole, range(420))
    run(first, range(250))
    save_curve(first.curve_so_far(), tmp_path)
    second.restore(first.save())
    resume_curve(second.curve, tmp_path)
    run(second, range(250, 420))
    assert table(second.curve_so_far()) == pytest.approx(table(whole.curve_so_far()), nan_ok=True)


def test_points_later_than_the_checkpoint_are_dropped(tmp_path):
    station = new_station(policy="p-aloha")
    run(station, range(400))
    save_curve(station.curve_so_far(), tmp_path)
    curve = LearningCurve(250)
    resume_curve(curve, tmp_path)
    assert [(point.end, point.loss) for point in curve.points] == [(100, None), (200, None)]


def test_years_of_slots_fit_a_small_file_and_keep_their_totals(tmp_path):
    curve, points_closed, total = LearningCurve(), 0, 0
    while total < 10**11:
        total += curve.slots_left
        curve.reward, curve.slots_left = curve.slots_left / 3, 0
        curve.close_point(LearningFigures(np.int64(2), np.float32(0.5), np.float32(0.1)))
        points_closed += 1
        assert len(curve.points) <= MOST_POINTS
    save_curve(curve.points, tmp_path)
    assert (tmp_path / FILE_NAME).stat().st_size < 30_000
    _, slots, rewards, updates, losses, _ = table(read_curve(tmp_path)).T
    assert (slots.sum(), updates.sum()) == (total, 2 * points_closed)
    assert (rewards, losses) == (pytest.approx(1 / 3), pytest.approx(0.25))


def test_a_full_disk_costs_a_warning_and_keeps_the_last_file(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    station = new_station(policy="p-aloha")
    save_curve([], tmp_path)
    run(station, range(100))
    monkeypatch.setattr(os, "fsync", no_space)
    configure_logs()
    with capture_logs() as lines:
        save_curve(station.curve_so_far(), tmp_path)
    assert [line["cause"] for line in lines] == ["No space left on device"]
    assert ([*tmp_path.iterdir()], read_curve(tmp_path)) == ([tmp_path / FILE_NAME], [])


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "damaged"), ('{"format": 1, "points": [{}]}', "damaged"), ('{"format": 2}', "newer")],
)
def test_an_unreadable_file_is_named_and_set_aside(tmp_path, content, cause):
    (tmp_path / FILE_NAME).write_text(content)
    with pytest.raises(InputError, match=cause):
        read_curve(tmp_path)
    resume_curve(LearningCurve(100), tmp_path)
    assert (tmp_path / "learning.unread").read_text() == content


def test_daemons_record_what_one_process_does_and_a_lone_agent_goes_on(
    kiss, start, endpoint, tmp_path
):
    flags = "--preset=schedule", "--nodes=1", "--slots=250", "--seed=3"
    assert kiss("run", *flags, "--out=daemons").code == 0
    assert kiss("run", *flags, "--out=one", "--in-process").code == 0
    state = tmp_path / "one/nodes/0"
    before = read_curve(state)
    assert table(read_curve(tmp_path / "daemons/nodes/0")) == pytest.approx(table(before))

    start("emulator", f"--bind={endpoint}", "--slots=100")
    agent = start("agent", f"--connect={endpoint}", "--id=0", flags[0], f"--state-dir={state}")
    assert agent.wait() == 0
    after = read_curve(state)
    assert after[:2] == before[:2]
    assert [(point.end, point.slots) for point in after[2:]] == [(300, 100), (350, 50)]
