"""Through real GNU Radio, where a collision is two waveforms added and nothing else."""

import json
import math
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from kiss_base.logs import configure_logs
from radio_bridge import Report, check_radios
from radio_bridge.iq.link import Link
from radio_bridge.iq.modem import FORMATS
from radio_bridge.iq.radio import IqRadio
from radio_bridge.iq.timeline import Emission
from slot_protocol import Result
from tests.processes import PATIENCE_S, wait_until

SHORT_SLOTS = ("--set", "bridge.frame_bytes=16")


@pytest.mark.parametrize("name", FORMATS)
def test_the_iq_driver_conforms_in_lockstep_on_cheap_radios(site, opened, name):
    site.air(3, "--timeout", PATIENCE_S, "--lost-tail=18", "--clock-offset-ppm=40")
    site.access_point("--set=bridge.frame_bytes=2048", f"--set=bridge.format={name}")
    radios = [opened(IqRadio(site.rx, site.tx(port))) for port in (1, 2, 3)]
    check_radios(radios, PATIENCE_S)
    assert (radios[0].slot_us, radios[0].max_frame_bytes) == (0, 2048)


@pytest.mark.slow
def test_the_iq_driver_conforms_in_real_time(site, opened):
    site.air(3, "--real-time", "--sample-rate", 20_000, "--carrier-offset-hz", 40)
    # The gaps leave a busy machine time. The longest burst is more than GNU Radio reads at once.
    site.access_point("--set", "bridge.turnaround_ms=600", "--set", "bridge.frame_bytes=600")
    radios = [opened(IqRadio(site.rx, site.tx(port))) for port in (1, 2, 3)]
    check_radios(radios, PATIENCE_S)
    assert radios[0].slot_us == 1_485_600


def test_lost_samples_are_logged_and_the_station_finds_its_place_again(site, opened):
    configure_logs()
    site.air(1, "--timeout", 2)
    site.access_point()
    radio = opened(IqRadio(site.rx, site.tx(1)))

    def acknowledged():
        reports = radio.poll(time.monotonic())
        if reports:
            radio.act(True, b"frame")
        return Report(Result.ACK) in reports

    wait_until(acknowledged, "an acknowledgement")
    (samples,) = radio.waitables
    assert samples.poll(PATIENCE_S * 1000)
    # The worst case: all that the air sends before it waits for this station is lost.
    while samples.poll(300):
        samples.recv()
    with capture_logs() as logs:
        wait_until(acknowledged, "an acknowledgement after the loss")
    events = [entry["event"] for entry in logs]
    assert events.index("samples lost; resynchronising") < events.index("beacon found")


def run_radio(start, *arguments):
    run = start("radio", "--json", "--seed", 1, *SHORT_SLOTS, *arguments)
    assert run.wait(580) == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.slow
@pytest.mark.usefixtures("gnuradio")
def test_p_aloha_matches_the_analytic_throughput(start):
    network = ("--policy", "p-aloha", "--nodes", 3, "--slots", 1200)
    summary = run_radio(start, *network)
    analytic = (1 - 1 / 3) ** 2
    deviation = math.sqrt(analytic * (1 - analytic) / 600)
    assert summary["throughput"] == pytest.approx(analytic, abs=3.5 * deviation)
    assert [node["missed"] for node in summary["per_node"]] == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.usefixtures("gnuradio")
def test_four_unchanged_kiss_daemons_learn_to_share_the_air(start):
    summary = run_radio(start, "--slots", 2400)
    assert summary["nodes"] == 4
    assert summary["throughput"] >= 0.33
    assert summary["fairness"] >= 0.9


@pytest.mark.slow
def test_a_file_crosses_contended_noisy_air_between_learning_nodes(
    site, start, socket_dir, tmp_path
):
    data = random.Random(1).randbytes(12_000)
    (tmp_path / "in.bin").write_bytes(data)
    apps = {port: f"ipc://{socket_dir}/app{port}" for port in (1, 2)}
    bridges = [site.bridge(port) for port in (1, 2, 3)]
    for port in (1, 2, 3):
        site.agent(port, "--seed", 1, *(["--app", apps[port]] if port in apps else []))
    for bridge in bridges:
        bridge.wait_for("node joined")
    # At this level noise alone destroys about one full frame in six.
    site.air(3, "--snr-db", 11)
    site.access_point()
    receiver = start("receive", "out.bin", "--app", apps[2])
    sender = start("send", "in.bin", "--app", apps[1], "--to", 2)

    assert (sender.wait(), receiver.wait()) == (0, 0), sender.stderr + receiver.stderr
    assert (tmp_path / "out.bin").read_bytes() == data
    assert bridges[0].events("progress")[-1]["no_ack"] > 0
    assert bridges[2].events("progress")[-1]["ack"] > 0


@pytest.mark.slow
def test_a_node_carries_on_after_each_part_stalls_or_restarts(site):
    air_options = (1, "--timeout", 2, "--sample-rate", 50_000, "--carrier-offset-hz", 100)
    air, access_point, bridge = site.air(*air_options), site.access_point(), site.bridge(1)
    agent = site.agent(1, "--policy", "p-aloha", "--set", "p_aloha.p=1")

    def acknowledged():
        return max((event["ack"] for event in bridge.events("progress")), default=0)

    def wait_for_deliveries():
        time.sleep(0.3)  # for a progress line from after the fault
        before = acknowledged()
        wait_until(lambda: acknowledged() > before + 5, "acknowledgements")

    def kill(process):
        process.signal(signal.SIGKILL)
        process.wait()

    wait_for_deliveries()
    stall = "no samples; the flowgraph is stalled or down"
    stalls = len(bridge.events(stall))
    air.signal(signal.SIGSTOP)
    wait_until(lambda: len(bridge.events(stall)) > stalls, "the stall to be logged")
    air.signal(signal.SIGCONT)
    wait_for_deliveries()
    assert bridge.events("samples are flowing")

    kill(air)
    site.air(*air_options)
    bridge.wait_for("flowgraph restarted; resynchronising")
    wait_for_deliveries()

    kill(access_point)
    bridge.wait_for("beacon lost; resynchronising")
    site.access_point(*SHORT_SLOTS)
    wait_for_deliveries()

    kill(bridge)
    bridge = site.bridge(1)
    wait_for_deliveries()
    assert agent.popen.poll() is None


def test_the_usrp_flowgraph_keeps_time_and_hands_the_sink_timed_bursts(
    gnuradio, start, endpoint, opened
):
    configure_logs()
    rx, tx = f"{endpoint}-rx", f"{endpoint}-tx"
    script = [gnuradio, Path(__file__).with_name("usrp_stand_in.py")]
    options = "--rx-gain=90", "--rx", rx, "--tx", tx
    graph = start("--device=none", "--frequency=2.45e9", *options, command=script)
    wait_until(lambda: Path(rx.removeprefix("ipc://")).exists() or graph.popen.poll(), "the sink")
    time.sleep(0.5)  # so that the source's own time stamp has gone by
    link = opened(Link(rx, tx))
    timeline = link.timeline

    def listen_until(condition):
        def heard():
            assert graph.popen.poll() is None, graph.stderr
            link.receive(time.monotonic())
            return condition()

        wait_until(heard, "samples")

    listen_until(lambda: timeline.has_clock and timeline.end - timeline.start > 50_000)
    assert (timeline.rate, timeline.lockstep, timeline.epoch) == (100_000, False, 0)

    with capture_logs() as logs:
        link.send([Emission(0, 900 * 100_000 + 25_000, np.ones(300, np.complex64))], 0)
        listen_until(lambda: timeline.epoch)
    assert [json.loads(line) for line in graph.stdout.splitlines()] == [
        [0, "tx_sob", True],
        [0, "tx_time", [900, pytest.approx(0.25, abs=1e-9)]],
        [299, "tx_eob", True],
    ]
    assert [entry["samples"] for entry in logs if "samples" in entry] == [12_345]

    listen_until(lambda: timeline.has_clock and link.drops.counts)
    asked = timeline.start
    link.send([Emission(0, asked, np.ones(300, np.complex64))], 0)
    listen_until(lambda: link.late_at)
    assert link.late_at[0] > asked
    heard_to = timeline.end
    listen_until(lambda: timeline.end > heard_to + 20_000)
    assert link.drops.counts == {"underflow": 1, "late_burst": 1}
    assert "gain of 76 dB; --rx-gain can be from 0 to 76" in graph.stderr
    assert "no --tx-gain was given" in graph.stderr
    graph.signal(signal.SIGTERM)
    assert graph.wait() == 0


def test_the_usrp_flowgraph_confirms_only_bursts_in_time_and_learns_how_early_that_is(
    gnuradio, start, endpoint, opened
):
    configure_logs()
    rx, tx = f"{endpoint}-rx", f"{endpoint}-tx"
    script = [gnuradio, Path(__file__).with_name("usrp_stand_in.py")]
    options = "--device=none", "--frequency=2.45e9", "--rx", rx, "--tx", tx
    graph = start(*options, command=script, env={"LATENCY_S": "30"})
    link, confirmed = opened(Link(rx, tx)), []
    timeline = link.timeline

    def listen_until(condition):
        def heard():
            assert graph.popen.poll() is None, graph.stderr
            link.receive(time.monotonic())
            confirmed.extend(link.in_time_at)
            return condition()

        wait_until(heard, "samples")

    def send(ahead_s):
        """Returns the burst's start, once the radio has reported on it."""
        begin, reports = timeline.end + round(ahead_s * timeline.rate), link.drops.counts.total()
        link.send([Emission(0, begin, np.ones(300, np.complex64))], 0)
        listen_until(lambda: link.drops.counts.total() > reports)
        return begin

    listen_until(lambda: timeline.has_clock and timeline.end - timeline.start > 50_000)
    assert timeline.confirms
    # The first is past its time. Its report shows that the second would be late as well.
    _, _, early = send(-0.1), send(15), send(60)
    listen_until(lambda: confirmed)
    assert confirmed == [early]
    assert link.drops.counts == {"late_burst": 2, "underflow": 1}
