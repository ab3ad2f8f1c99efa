"""Real-time slots between real daemons. How few are missed is for the benchmark to say."""

import signal
import time
from collections import Counter

import numpy as np
import pytest

from channel_emulator.trace import read_records
from node_agent.checkpoint import FILE_NAME, read_checkpoint
from node_agent.learner.replay import ACTION, USABLE
from node_agent.types import Action

SLOW_LEARNER = """
import time
from node_agent.policies.aloha import PAloha

class Slow(PAloha):
    def learn(self, step):
        self.owed_updates += 1

    def train(self, updates):
        time.sleep(0.05 * updates)
"""


def test_the_clock_waits_for_nobody_and_replay_matches_the_trace(net, tmp_path):
    emulator = net.emulator("--slot-ms=10", "--out=run", "--set=emulator.timeout_s=600")
    agent = net.agent("a", "--policy=kiss", "--state-dir=a")
    net.runs_with("a")
    before = net.status()
    for frozen in agent, emulator:
        frozen.signal(signal.SIGSTOP)
        time.sleep(0.5)
        frozen.signal(signal.SIGCONT)
        net.runs_with("a")
    after = net.status()
    slots, seconds = (after[key] - before[key] for key in ("slot", "uptime_s"))
    assert slots == pytest.approx(100 * seconds, abs=2)
    for process in agent, emulator:
        process.signal(signal.SIGTERM)
        assert process.wait() == 0

    state = read_checkpoint(tmp_path / "a" / FILE_NAME).state
    lived = sum(state["result_counts"])
    records = list(read_records(tmp_path / "run"))[:lived]
    rows = state["policy"]["replay"][-lived:]
    assert np.array_equal(rows[:, USABLE], [not record.missed for record in records])
    assert np.array_equal(rows[:, ACTION] == Action.TX, [bool(r.senders) for r in records])
    missed = Counter(bool(record.missed) for record in records)
    assert missed[True] == agent.events("agent stopped")[0]["missed"] >= 90
    assert missed[False] > 0
    assert emulator.events("slots kept")[0]["late"] >= 45


def test_updates_that_never_fit_are_skipped_and_named(net, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_LEARNER)
    net.emulator("--slot-ms=10")
    agent = net.agent("a", "--policy=slow:Slow")
    assert agent.wait_for("updates do not fit in a slot")["update_ms"] >= 50
    net.runs_with("a")
    agent.signal(signal.SIGTERM)
    totals = agent.wait_for("agent stopped")
    assert totals["skipped_updates"] > totals["updates"]
