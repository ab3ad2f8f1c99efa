"""Each channel model against a closed-form value. Bounds are four standard errors."""

import json
import math
from collections import Counter
from itertools import groupby

import pytest

from channel_emulator.media.factory import make_medium
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.media.impaired import ImpairedMedium
from channel_emulator.media.settings import ChannelSettings
from channel_emulator.record import Outcome
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from slot_protocol import Act, Result

SLOTS = 8000
NODES = ["0", "1", "2", "3"]


def near(chance, trials=SLOTS):
    return pytest.approx(chance, abs=4 * math.sqrt(chance * (1 - chance) / trials))


def resolve(medium, senders, present=NODES):
    """The resolution, and each node's feedback."""
    resolution = medium.resolve(0, {n: Act(0, True, n.encode()) for n in senders}, present)
    return resolution, {n: resolution.particular.get(n, resolution.usual) for n in present}


def medium_of(**settings):
    return make_medium(ChannelSettings.model_validate(settings), seed=1)


def results(senders, present=NODES, **settings):
    return [told.result for told in resolve(medium_of(**settings), senders, present)[1].values()]


def shares(senders, **settings):
    """How often each (node, result) comes up when `senders` transmit in every slot."""
    medium, counts = medium_of(**settings), Counter()
    for _ in range(SLOTS):
        counts.update((n, told.result) for n, told in resolve(medium, senders)[1].items())
    return Counter({key: count / SLOTS for key, count in counts.items()})


def records(channel, nodes, p, **more):
    layer = {"policy": "p-aloha", "p_aloha": {"p": p}, "nodes": nodes, "channel": channel}
    network = Network(plan_run(layer | {"slots": SLOTS, "seed": 1} | more))
    return [network.step() for _ in range(SLOTS)]


def throughput(*arguments, **more):
    return sum(len(record.delivered) for record in records(*arguments, **more)) / SLOTS


def test_the_default_is_the_ideal_channel_and_the_general_model_agrees_with_it():
    assert type(medium_of()) is IdealMedium
    for senders in ([], ["1"], ["0", "2"], NODES):
        ideal, told = resolve(IdealMedium(), senders)
        general, also_told = resolve(ImpairedMedium(ChannelSettings(), 1), senders)
        assert (ideal.outcome, ideal.received, told) == (general[0], general[1], also_told)


def test_frame_loss_scales_throughput_and_strikes_each_receiver_apart():
    assert throughput({"frame_loss": 0.3}, 4, 0.25) == near(0.7 * 0.75**3)
    medium = medium_of(frame_loss=0.3)
    pairs = [resolve(medium, ["0"])[1] for _ in range(SLOTS)]
    only_listener = [
        (t["0"].result, t["1"].result) == (Result.ACK, Result.COLLISION) for t in pairs
    ]
    assert sum(only_listener) / SLOTS == near(0.7 * 0.3)


def test_ack_loss_reaches_only_the_sender():
    seen = shares(["0"], ack_loss=0.25)
    assert seen["0", Result.NO_ACK] == near(0.25)
    assert seen["1", Result.SUCCESS] == 1


@pytest.mark.parametrize(("loss", "retries"), [(0.5, 100), (0.5, 1), (1.0, 3)])
def test_a_frame_received_again_is_delivered_once(loss, retries):
    # A lone sender gets through at once, then repeats: (1 - loss^(M+1)) / (1 - loss) tries in all.
    tries = sum(loss**n for n in range(retries + 1))
    mac = {"max_retries": retries, "queue": 8}
    assert throughput({"ack_loss": loss}, 1, 1.0, mac=mac) == near(1 / tries)


def test_a_drop_that_is_reported_while_sensing_also_ends_a_repeat():
    run = records({"ack_loss": 1.0}, 1, 0.3, mac={"max_retries": 2, "queue": 8})
    sent = [bool(record.delivered) for record in run if record.senders]
    assert sent == [attempt % 3 == 0 for attempt in range(len(sent))]


def test_sensing_errors():
    errors = {"false_alarm": 0.1, "missed_detection": 0.2}
    assert shares([], **errors)["1", Result.COLLISION] == near(0.1)
    busy = shares(["0"], **errors)
    assert (busy["1", Result.IDLE], busy["1", Result.SUCCESS]) == (near(0.2), near(0.8))
    assert busy["0", Result.ACK] == 1


def test_interference_has_its_duty_and_its_burst_length():
    duty, burst, slots = 0.3, 5, 30_000
    medium = medium_of(interference={"duty": duty, "burst_slots": burst})
    on = [resolve(medium, [])[1]["0"].result is Result.COLLISION for _ in range(slots)]
    memory = 1 - 1 / (burst * (1 - duty))  # the chain's second eigenvalue
    assert sum(on) / slots == near(duty, slots * (1 - memory) / (1 + memory))
    bursts = [len(list(run)) for is_on, run in groupby(on) if is_on]
    error = math.sqrt(burst * (burst - 1) / len(bursts))
    assert sum(bursts) / len(bursts) == pytest.approx(burst, abs=4 * error)
    memoryless = {"interference": {"duty": 0.5, "burst_slots": 2}}
    assert throughput(memoryless, 4, 0.25) == near(0.5 * 0.75**3)


def test_range_follows_the_link_budget():
    reach = 10 ** ((20 - 40 + 95 - 10) / 30)
    for metres, result in [(reach * 0.999, Result.ACK), (reach * 1.001, Result.NO_ACK)]:
        assert results(["0"], ["0"], geometry={"positions": [[0, metres]]}) == [result]


def test_capture_needs_the_distance_ratio_of_its_threshold():
    ratio = 10 ** (10 / 30)
    for far, result in [(ratio * 1.001, Result.ACK), (ratio * 0.999, Result.NO_ACK)]:
        geometry = {"positions": [[2, 0], [-2 * far, 0]]}
        assert results(["0", "1"], ["0", "1"], geometry=geometry) == [result, Result.NO_ACK]


def test_aloha_with_rayleigh_capture():
    nodes, p, threshold = 5, 0.4, 10**0.3
    snr = 10 ** ((20 - 40 - 30 * math.log10(150) + 95) / 10)
    expected = nodes * p * math.exp(-threshold / snr)
    expected *= (1 - p * threshold / (1 + threshold)) ** (nodes - 1)
    geometry = {"radius_m": 150, "placement": "ring", "fading": "rayleigh", "capture_db": 3}
    assert throughput({"geometry": geometry}, nodes, p) == near(expected)


def test_a_disc_is_filled_evenly():
    nodes = sorted(map(str, range(400)))
    medium = medium_of(geometry={"radius_m": 2 * 10 ** (65 / 30)})  # twice the range
    in_range = [resolve(medium, [n], nodes)[0].outcome is Outcome.SUCCESS for n in nodes]
    assert sum(in_range) / len(nodes) == near(1 / 4, len(nodes))


def test_each_node_hears_from_where_it_stands():
    geometry = {"positions": [[-100, 0], [-90, 0], [100, 0], [90, 0]]}
    assert results(["0"], geometry=geometry) == [
        Result.ACK,
        Result.SUCCESS,
        Result.IDLE,
        Result.IDLE,
    ]
    resolution, told = resolve(medium_of(geometry=geometry), ["0", "2"])
    assert resolution.outcome is Outcome.COLLISION
    assert (told["1"].frame, told["3"].frame) == (b"0", b"2")


def test_a_hidden_node_senses_only_its_own_side():
    network = Network(
        plan_run(
            {"policy": "p-aloha", "p_aloha": {"p": 0.2}, "nodes": 5, "slots": SLOTS, "seed": 1}
            | {"channel": {"hidden": [[0, 1], [2, 3]]}}
        )
    )
    delivered = sum(len(network.step().delivered) for _ in range(SLOTS))
    idle = [station.result_counts[Result.IDLE] / SLOTS for station in network.stations]
    assert idle == [near(0.8**3)] * 4 + [near(0.8**5)]  # node 4 hears, and is heard by, all
    assert delivered / SLOTS == near(0.8**4)


def test_a_node_with_no_position_is_out_of_range():
    assert results(["1"], ["0", "1"], geometry={"positions": {"0": [1, 1]}}) == [
        Result.IDLE,
        Result.NO_ACK,
    ]


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("channel.frame_loss=10", "channel.frame_loss"),
        ("channel.interference.duty=0.99", "at least 99"),
        ("channel.geometry.capture_db=3", "no effect without positions"),
        ("channel.geometry.positions=[[1, 2, 3]]", "positions"),
        ("channel.geometry.positions=[[1, nan]]", "positions"),
        ("channel.geometry.positions=[[1, 2]]", "node 1 has no position"),
        ("channel.hidden=[[0, 1], [1]]", "more than once"),
        ("channel.hidden=[[0, 1]]", "two lists"),
        ("channel.hidden=[[0], ['n1']]", "names node n1"),
    ],
)
def test_a_channel_that_makes_no_sense_is_refused(kiss, assignment, cause):
    refused = kiss("run", "--policy=p-aloha", "--slots=1", "--in-process", "--set", assignment)
    assert refused.code == 2
    assert cause in refused.stderr


EVERYTHING = """
slots = 400
seed = 5
[channel]
frame_loss = 0.1
ack_loss = 0.2
false_alarm = 0.1
missed_detection = 0.1
hidden = [[0], [2]]
interference = { duty = 0.1, burst_slots = 4 }
geometry = { radius_m = 100, fading = "rayleigh", positions = { 1 = [5, 5] } }
[mac]
listen_before_talk = true
queue = 4
[[groups]]
nodes = 2
policy = "eb-aloha"
traffic = { file = "arrivals.csv", period = 10 }
[[groups]]
policy = "eb-aloha"
traffic = "bursty"
join = 50
leave = 300
"""


def test_daemons_give_the_trace_of_one_process(kiss, start, tmp_path):
    (tmp_path / "all.toml").write_text(EVERYTHING)
    (tmp_path / "arrivals.csv").write_text("slot,node,frames\n0,0,2\n3,1,1\n")
    daemons = start("run", "all.toml", "--out=daemons", "--json")
    alone = json.loads(kiss("run", "all.toml", "--in-process", "--out=alone", "--json").stdout)
    assert daemons.wait() == 0, daemons.stderr
    assert json.loads(daemons.stdout)["trace_sha256"] == alone["trace_sha256"]
    assert all(node["delivered"] for node in alone["per_node"][:2])
