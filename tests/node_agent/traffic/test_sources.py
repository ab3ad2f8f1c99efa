"""Random traffic and queues against closed-form values."""

import math

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import with_values
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import make_traffic


def counts(slots, **settings):
    source = make_traffic(TrafficSettings(**settings), np.random.default_rng(1), "0")
    return np.array([source.arrivals(0) for _ in range(slots)])


def run(slots, **layer):
    network = Network(plan_run({"policy": "p-aloha", "slots": slots, "seed": 1} | layer))
    return [network.step() for _ in range(slots)]


@pytest.mark.parametrize(("kind", "load"), [("low", 0.1), ("medium", 0.3)])
def test_nodes_share_the_load_of_the_paper(kind, load):
    slots, nodes = 10_000, 3
    offered = sum(record.offered for record in run(slots, nodes=nodes, traffic={"kind": kind}))
    variance = load + load**2 / nodes * math.expm1(0.5**2)
    assert offered / slots == pytest.approx(load, abs=4 * math.sqrt(variance / slots))


def test_counts_are_lognormal_poisson():
    rate, frames = 2.0, counts(100_000, kind="medium", rate=2.0)
    assert frames.mean() == pytest.approx(rate, rel=0.015)
    assert frames.var() == pytest.approx(rate + rate**2 * math.expm1(0.5**2), rel=0.03)
    assert abs(np.corrcoef(frames[1:], frames[:-1])[0, 1]) < 0.015


def test_bursts_have_the_covariance_of_their_process():
    frames = counts(200_000, kind="bursty", rate=2.0, sigma=0.5, correlation=0.9)
    assert frames.mean() == pytest.approx(2.0, rel=0.025)
    for lag in (1, 10):
        expected = 2.0**2 * math.expm1(0.5**2 * 0.9**lag)
        assert np.cov(frames[lag:], frames[:-lag])[0, 1] == pytest.approx(expected, abs=0.1)


def test_the_bursty_profile_is_far_burstier_than_poisson():
    windows = counts(50_000, kind="bursty", rate=0.2).reshape(-1, 100).sum(axis=1)
    assert windows.var() / windows.mean() > 10  # 1 for Poisson


def test_a_long_queue_has_the_delay_of_a_slotted_m_d_1():
    traffic = {"kind": "low", "rate": 0.5, "sigma": 0}
    records = run(40_000, nodes=1, traffic=traffic, mac={"queue": 100})
    delays = [delay for record in records for delay in record.delays]
    assert np.mean(delays) == pytest.approx(1 + 0.5 / (2 * (1 - 0.5)), rel=0.04)
    assert 0 <= sum(record.offered for record in records) - len(delays) < 10


def test_a_queue_of_one_loses_all_but_one_arrival_a_slot():
    records = run(10_000, nodes=1, traffic={"kind": "low", "rate": 0.5, "sigma": 0})
    delivered = np.mean([len(record.delivered) for record in records])
    assert delivered == pytest.approx(1 - math.exp(-0.5), abs=0.02)


@pytest.mark.parametrize("jitter", [0, 3, 9])
def test_periodic_frames_keep_to_their_period_within_the_jitter(jitter):
    (slots,) = counts(20_000, kind="periodic", period=10, jitter=jitter).nonzero()
    lateness = slots - slots[0] - 10 * np.arange(len(slots))
    assert len(slots) in (1999, 2000)
    assert np.bincount(lateness) == pytest.approx([2000 / (jitter + 1)] * (jitter + 1), abs=70)


def test_periodic_nodes_start_at_their_own_phases():
    records = run(10, nodes=500, policy="tdma", traffic={"kind": "periodic", "period": 10})
    assert sum(record.offered for record in records) == 500
    assert all(25 < record.offered < 75 for record in records)


def test_a_jitter_of_a_whole_period_is_refused():
    with pytest.raises(InputError, match=r"jitter .* less than period"):
        run(1, traffic={"kind": "periodic", "period": 10, "jitter": 10})


@pytest.mark.parametrize("mac", [{"deadline": 1}, {"keep": "newest"}], ids=str)
def test_a_fresh_frame_is_not_taken_for_a_repeat_of_one_whose_acknowledgement_was_lost(mac):
    traffic = {"kind": "periodic", "period": 1}
    records = run(100, nodes=1, traffic=traffic, mac=mac, channel={"ack_loss": 0.5})
    assert [record.delays for record in records] == [[1]] * 100


def test_tdma_meets_a_deadline_just_when_its_turn_comes_in_time():
    traffic = {"kind": "periodic", "period": 11}  # so frames come at each place in TDMA's frame
    records = run(1100, nodes=10, policy="tdma", traffic=traffic, mac={"deadline": 4})
    delays = np.bincount([delay for record in records for delay in record.delays])
    assert delays == pytest.approx([0, 100, 100, 100, 100], abs=2)
    assert sum(len(record.dropped) for record in records) == pytest.approx(600, abs=10)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"traffic.period": 400}, "set robust.cycle=400"),
        ({"traffic.period": 400, "preset": "schedule"}, "set schedule.cycle=400"),
        ({"traffic.period": 4000}, "set robust.cycle=1000"),
        ({"traffic.period": 7}, "set robust.cycle=49"),
        ({"traffic.period": 1031}, "choose a period that the cycle divides"),
        ({"groups": [{}, {"traffic": {"period": 400}}]}, "set robust.cycle=400"),
        ({"traffic.period": 400, "robust.cycle": 400}, None),
        ({"traffic.period": 480}, None),
        ({"traffic.period": 120}, None),
        ({"traffic.period": 400, "policy": "tdma"}, None),
        ({"traffic.period": 400, "preset": "schedule", "policy": "tdma"}, None),
    ],
    ids=str,
)
def test_a_cycle_that_does_not_fit_the_period_gets_a_warning(settings, remedy):
    plan = plan_run(with_values({"preset": "robust", "traffic": {"kind": "periodic"}}, settings))
    assert [warning.partition("; ")[2] for warning in plan.cautions()] == [remedy] * bool(remedy)
