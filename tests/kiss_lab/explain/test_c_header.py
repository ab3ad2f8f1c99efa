"""The header's C, which is generated from a host's rules, against Mac and Pacing."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from kiss_lab.explain.c_header import size_in_bytes, to_c_header
from node_agent.mac.settings import MacSettings
from node_agent.settings.presets import PRESETS
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import make_traffic
from node_agent.types import Action
from slot_protocol import Result
from tests.documents import examples
from tests.kiss_lab.explain.c_nodes import (
    STRICT,
    compile_with,
    load_with,
    needs_cc,
    paper_table,
    schedule_table,
    scheduler_table,
)
from tests.scripted import ScriptedNode

pytestmark = needs_cc

RESULTS = ["IDLE", "SUCCESS", "COLLISION", "ACK", "NO_ACK", "MISSED"]
# This program was written against the header of release 0.1.0.
MAIN = r"""
#include <stdio.h>
#include "table.h"
int main(void) {
    struct kiss_node node;
    int frame, bits, result;
    kiss_init(&node);
    printf("%zu\n", sizeof kiss_retries_from + sizeof kiss_idle_from + sizeof kiss_with_frame
                    + sizeof kiss_without_frame);
    while (scanf("%d %d %d", &frame, &bits, &result) == 3) {
        printf("%d %f ", kiss_should_transmit(&node, frame, (uint16_t)bits),
               frame ? (double)node.idle : 0.0);
        printf("%d\n", kiss_update(&node, frame, (enum kiss_result)result));
    }
}
"""
TABLES = {
    "paper": paper_table(MacSettings(max_retries=2, empty_transmissions=False)),
    "paced": paper_table(MacSettings(max_retries=2, **PRESETS["turns"]["mac"])),
    "schedule": schedule_table(mac={"max_retries": 2}),
    "robust": scheduler_table(mac={"max_retries": 2}),
}
each_formulation = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)


@pytest.mark.parametrize(
    "rules",
    [
        {"max_retries": 3},
        {"max_retries": 0, "listen_before_talk": True, "empty_transmissions": False},
        {"max_retries": 1, "drop_at_retry_limit": False},
        PRESETS["adaptive"]["mac"],
        PRESETS["turns"]["mac"],
        PRESETS["turns"]["mac"] | {"sensing": "frames"},
        {"sensing": "none"},
    ],
    ids=["paper", "restricted", "keeping", "adaptive", "turns", "frames", "asleep"],
)
def test_a_node_in_c_counts_and_decides_as_one_in_python(tmp_path, rules):
    rng, settings = np.random.default_rng(1), MacSettings(**rules)
    table = paper_table(settings)
    traffic = make_traffic(TrafficSettings(kind="medium", rate=0.3), rng, "0")
    node = ScriptedNode(traffic, mac=settings)
    given, expected = [], []
    for slot in range(6000):
        seen, bits = node.observation, int(rng.choice([0, 65535, *rng.integers(65536, size=8)]))
        probability = table.transmit_probability(seen)
        wanted = bits < round(probability * 65535) or probability == 1
        action = Action.TX if wanted and node.mac.may_transmit() else Action.SENSE
        # A mixed channel, an empty one and a jammed one take the interval to both of its limits.
        odds = ([0.35, 0.35, 0.3], [1, 0, 0], [0.02, 0.02, 0.96])[slot // 1000 % 3]
        heard = rng.choice(RESULTS[:3], p=odds)
        name = ("ACK" if heard == "IDLE" else "NO_ACK") if action is Action.TX else heard
        name = "MISSED" if rng.random() < 0.02 else name
        node.play(action, Result[name])
        done = seen.buffer and name in ("ACK", "NO_ACK") and node.observation.retries == 0
        done = done and (name == "ACK" or settings.drop_at_retry_limit)
        given.append(f"{seen.buffer} {bits} {RESULTS.index(name)}")
        expected.append((action is Action.TX, seen.idle, done))

    program = compile_with(table, MAIN, tmp_path)
    printed = subprocess.check_output(program, input="\n".join(given), text=True)
    size, *lines = printed.splitlines()
    assert int(size) == size_in_bytes(table)
    np.testing.assert_allclose(np.loadtxt(lines), np.array(expected, float), atol=1e-3)


STATION = r"""
#include "table.h"
static struct kiss_station station, twin;
void start(unsigned seed) { kiss_start(&station, seed); kiss_start(&twin, seed); }
int step(enum kiss_result result, unsigned queued) { return kiss_step(&station, result, queued); }
int frame_done(void) { return station.frame_done; }
unsigned retries(void) { return station.node.retries; }
int draw(void) { return kiss_draw(&twin); }
int decide(int frame) { return kiss_should_transmit(&twin.node, frame, kiss_draw(&twin)); }
int update(int frame, enum kiss_result result) { return kiss_update(&twin.node, frame, result); }
"""


@each_formulation
def test_one_call_a_slot_does_what_the_two_calls_do(tmp_path, table):
    c, rng = load_with(table, STATION, tmp_path), np.random.default_rng(1)
    c.start(7)
    queued, result, ends = 1, Result.ACK, []  # the first result is ignored
    done = False
    for slot in range(4000):
        transmit = c.step(int(result), queued)
        assert c.frame_done() == done, slot
        if done:
            queued -= 1
            ends.append(result)
        assert transmit == c.decide(queued), slot
        result = Result(rng.choice([3, 4, 4] if transmit else [0, 0, 0, 1, 2, 5]))
        done = c.update(queued, int(result))
        queued += int(rng.random() < 0.04)
    assert set(ends) == {Result.ACK, Result.NO_ACK}


@each_formulation
def test_a_frame_that_the_program_gives_up_leaves_no_retries_to_the_next(tmp_path, table):
    c, transmit = load_with(table, STATION, tmp_path), False
    c.start(1)
    for _ in range(1000):
        transmit = c.step(int(Result.NO_ACK if transmit else Result.IDLE), 1)
        if c.retries():
            break
    assert c.retries() == 1
    c.step(int(Result.ACK if transmit else Result.IDLE), 0)
    assert (c.retries(), c.frame_done()) == (0, False)


def test_neighbouring_seeds_give_uniform_and_unrelated_draws(tmp_path):
    c, streams = load_with(TABLES["paper"], STATION, tmp_path), []
    for seed in range(4):
        c.start(seed)
        streams.append([c.draw() for _ in range(20_000)])
    assert np.histogram(streams, 16, (0, 65536))[0] == pytest.approx(5000, rel=0.06)
    lagged = [*np.array(streams)[:, 1:], streams[0][:-1]]
    assert np.abs(np.corrcoef(lagged) - np.eye(5)).max() < 0.03


def test_the_exponential_is_as_good_as_a_float_over_the_range_of_the_settings(tmp_path):
    source = '#include "table.h"\nfloat power(float x) { return kiss_exp(x); }\n'
    power = load_with(TABLES["paced"], source, tmp_path).power
    power.argtypes, power.restype = [ctypes.c_float], ctypes.c_float
    values = np.linspace(-14, 14, 5001, dtype=np.float32).tolist()
    np.testing.assert_allclose(list(map(power, values)), np.exp(values), rtol=2e-6)
    assert power(0) == 1  # a lone node's urgency falls right on the edge of a bin


# One node, whose radio is alone on the air, and whose queue starts with 50 frames.
BOARD = r"""
#include <stdio.h>
#include <stdlib.h>
#include "table.h"
static unsigned frames = 50, sent, slots;
uint32_t serial_number(void) { return 12345; }
uint32_t queue_length(void) { return frames; }
void queue_pop(void) { frames--; }
enum kiss_result radio_send(void) { sent++; return KISS_ACK; }
enum kiss_result radio_sense(void) {
    if (++slots == 5000)
        exit(printf("%u left, %u sent", frames, sent) < 0);
    return KISS_IDLE;
}
"""


@pytest.mark.parametrize("formulation", ["paper", "schedule", "robust"])
def test_the_example_in_the_manual_sends_each_frame_once(tmp_path, formulation):
    (tmp_path / "board.c").write_text(BOARD)
    example = examples("export.md", "c")[0]
    program = compile_with(TABLES[formulation], example, tmp_path, "board.c")
    assert subprocess.check_output(program, text=True, timeout=60) == "0 left, 50 sent"


@each_formulation
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_header_is_also_cpp(tmp_path, table):
    (tmp_path / "table.h").write_text(to_c_header(table))
    command = ["c++", "-std=c++11", *STRICT, "-fsyntax-only", "-xc++", "-"]
    built = subprocess.run(command, input=STATION, text=True, cwd=tmp_path, capture_output=True)
    assert (built.returncode, built.stderr) == (0, "")
