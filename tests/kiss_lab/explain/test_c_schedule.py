"""The header's C, which is generated from the schedule's graph, against the formulation."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest

from kiss_lab.explain.c_header import size_in_bytes
from node_agent.methods.schedule import formulation
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import make_traffic
from node_agent.types import Action
from slot_protocol import Result
from tests.kiss_lab.explain.c_nodes import load_with, needs_cc, schedule_table
from tests.node_agent.test_stateful_export import (
    CHANNELS,
    PATIENCE,
    STRETCH,
    schedule_memory,
    world,
)
from tests.scripted import ScriptedNode

# The odds of hearing idle, a success and a collision: on a nearly full channel, and a noisy one.
FURTHER_CHANNELS = ([0.15, 0.85, 0], [0.1, 0.9, 0], [0, 0.35, 0.65])
PROBE = r"""
#include "table.h"
static struct kiss_node node;
const int table_bytes = sizeof kiss_busy_from + sizeof kiss_transmit;
void init(void) {
    for (unsigned i = 0; i < sizeof node; i++) /* as on a stack, it does not start at zero */
        ((unsigned char *)&node)[i] = 0x5a;
    kiss_init(&node);
}
int decide(int frame, int bits) { return kiss_should_transmit(&node, frame, (uint16_t)bits); }
int update(int frame, int result) { return kiss_update(&node, frame, (enum kiss_result)result); }
void phases(double *hold, double *used) {
    for (unsigned i = 0; i < KISS_CYCLE; i++) {
        hold[i] = node.hold[i];
        used[i] = (double)node.used[i];
    }
}
#define READER(field) double read_##field(void) { return (double)node.field; }
"""


def scalars(node):
    """All that the graph's test compares, and what the features and the lottery come from."""
    own = node.observer.formulation
    memory = {name: value for name, value in schedule_memory(own).items() if np.isscalar(value)}
    return memory | {
        "chance": own._chance,
        "blocked": own._periodic.blocked,
        "owned": own._phases.owned,
        "busy": 2 * own._busy - 1,
        "retries": node.mac.last_slot.retries,
    }


def read(library, name):
    reader = library[f"read_{name}"]
    reader.restype = ctypes.c_double
    return reader()


def wider_world(slot, sent, rng):
    """The channels of the graph's test, and then those on which every frame of the node fails."""
    further = slot // STRETCH - len(CHANNELS)
    if further < 0:
        return world(slot, sent, rng)
    return Result.NO_ACK if sent else Result(rng.choice(3, p=FURTHER_CHANNELS[further]))


def clear_of(chance, draw):
    """16 bits on the draw's side of the chance, and too far from it for rounding to matter."""
    if abs(draw - chance) < 2e-3:
        draw = chance + 2e-3 if chance < 0.5 else chance - 2e-3
    return int(draw * 65536)


@needs_cc
@pytest.mark.parametrize(
    ("settings", "rate"),
    [
        ({}, 0.6),
        ({"schedule": {"first_interval": 1000, "gain": 0.4, "spare": 0.2}}, 0.05),
        ({"schedule": {"cycle": 20, "gain": 0.1, "spare": 0.05, "first_interval": 4}}, 0.9),
        ({"schedule": {"cycle": 48, "gain": 0.5, "hide": ["busy"]}}, 0.6),
        ({"schedule": {"cycle": 2, "hide": ["turn", "blocked"]}}, 0.6),
        ({"mac": {"max_retries": 20, "empty_transmissions": True}}, 0.3),
        ({"mac": {"max_retries": 1, "listen_before_talk": True}}, 0.6),
        ({"mac": {"sensing": "frames"}}, 0.6),
    ],
    ids=[
        "preset",
        "sparse",
        "short-cycle",
        "no-busy",
        "only-busy",
        "persistent",
        "restricted",
        "frames",
    ],
)
def test_a_node_in_c_has_the_memory_and_the_decisions_of_one_in_python(
    tmp_path, monkeypatch, settings, rate
):
    monkeypatch.setattr(formulation, "PATIENCE", PATIENCE)
    table, rng = schedule_table(**settings), np.random.default_rng(1)
    lottery = SimpleNamespace(draw=lambda: 0.5)
    monkeypatch.setattr(formulation, "RandomBlock", lambda *_: lottery)
    traffic = make_traffic(TrafficSettings(kind="medium", rate=rate), rng, "0")
    node = ScriptedNode(traffic, formulation="schedule", mac=table.mac, schedule=table.schedule)
    own = node.observer.formulation
    c = load_with(table, PROBE + "".join(f"READER({name})\n" for name in scalars(node)), tmp_path)
    assert ctypes.c_int.in_dll(c, "table_bytes").value == size_in_bytes(table)

    def draw():
        lottery.bits = clear_of(own._chance, rng.random())
        return lottery.bits / 65536

    lottery.bits, lottery.draw = 32768, draw
    hold, used = np.zeros((2, table.schedule.cycle))
    sent = 0
    c.init()
    # A node that starts with a long interval meets the noise first, and reaches the longest.
    slots = np.arange((len(CHANNELS) + len(FURTHER_CHANNELS)) * STRETCH)
    for slot in np.roll(slots, STRETCH * (table.schedule.first_interval > 100)).tolist():
        for name, value in scalars(node).items():
            assert abs(read(c, name) - value) < 2e-4 * max(1, abs(value)), (slot, name)
        c.phases(hold.ctypes, used.ctypes)
        memory = schedule_memory(own)
        assert (hold == memory["hold"]).all(), slot
        assert np.abs(used - memory["used"]).max() < 2e-5, slot
        # Go on from C's floats, so that its rounding never decides which side of a limit it is on.
        own._phases.used = used.tolist()

        had_frame = node.observation.buffer
        transmit = c.decide(had_frame, lottery.bits)
        if min(abs(node.observer.values[1] - start) for start in table.busy_from[1:]) > 1e-4:
            threshold = round(65535 * table.transmit_probability(node.observation))
            wanted = lottery.bits * 40503 % 65536 < threshold
            assert transmit == (wanted and node.mac.may_transmit()), slot
        result = wider_world(slot, transmit, rng)
        node.play(Action.TX if transmit else Action.SENSE, result)
        c.update(had_frame, int(result))
        sent += transmit
    assert sent > 10


@needs_cc
def test_the_lottery_and_the_table_draw_independently_from_one_number(tmp_path):
    table = schedule_table()
    c = load_with(table, PROBE + "READER(turn)", tmp_path)
    c.init()
    draws = np.array([(c.decide(1, bits), read(c, "turn")) for bits in range(65536)])
    assert draws[:, 1].mean() == formulation.FIRST_CHANCE
    for turn, case in enumerate(["no_turn", "turn"]):
        share = draws[draws[:, 1] == turn, 0].mean()
        assert share == pytest.approx(table.transmit[case][0], abs=5e-4)
