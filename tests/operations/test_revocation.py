"""Taking a key off the allow-list of a daemon that is running."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest

from kiss_base.dialling import dialled
from kiss_base.errors import RunError
from kiss_base.keys import AllowList, client_keys, write_key_pair
from kiss_lab.terminal.status import ask
from tests.processes import PATIENCE_S, free_port, wait_until

SERVER = "--key=keys/server.key_secret", "--allow=nodes"
# With this timeout, only the revocation can remove a node.
PATIENT = "--set=emulator.timeout_s=1000"


@pytest.fixture(autouse=True)
def keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("keys").mkdir()
    Path("nodes").mkdir()
    for name in "server", "a", "b", "c", "spare":
        write_key_pair(Path("keys"), name)
    for name in "abc":
        shutil.copy(f"keys/{name}.key", "nodes")


def holding(name):
    return f"--key=keys/{name}.key_secret", "--server-key=keys/server.key"


def honoured_after_review(allowed):
    allowed.review()
    return sorted(allowed.honoured.values())


def test_a_key_is_revoked_once_two_reviews_have_missed_it():
    allowed = AllowList(Path("nodes"))
    Path("nodes/a.key").unlink()
    Path("nodes/b.key").write_text("")  # as while it is copied again
    assert honoured_after_review(allowed) == ["a", "b", "c"]
    assert list(allowed.owners.values()) == ["c"]
    shutil.copy("keys/b.key", "nodes")
    assert honoured_after_review(allowed) == ["b", "c"]
    shutil.rmtree("nodes")
    assert [honoured_after_review(allowed) for _ in range(2)] == [["b", "c"], []]


def test_a_folder_that_cannot_be_read_admits_nobody_and_revokes_nobody(monkeypatch):
    def fail(_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    allowed = AllowList(Path("nodes"))
    monkeypatch.setattr(Path, "iterdir", fail)
    assert [honoured_after_review(allowed) for _ in range(3)] == [["a", "b", "c"]] * 3
    assert not allowed.owners


@pytest.mark.parametrize("clock", [(), ("--slot-ms=20",)], ids=["lockstep", "real time"])
def test_the_emulator_cuts_off_a_revoked_node_and_no_other(net, clock):
    emulator = net.emulator(*SERVER, PATIENT, *clock)
    kept, deleted, replaced = (net.agent(name, *holding(name)) for name in "abc")
    net.runs_with("abc")
    replaced.signal(signal.SIGSTOP)  # it sends nothing that could be refused
    Path("nodes/b.key").unlink()
    shutil.copy("keys/spare.key", "nodes/c.key")
    net.runs_with("a")
    replaced.signal(signal.SIGCONT)
    for agent in deleted, replaced:
        assert (agent.wait(), "taken off the allow-list" in agent.stderr) == (2, True)
    assert sorted(event["node"] for event in emulator.events("key revoked")) == ["b", "c"]

    net.agent("c", *holding("spare"))
    net.runs_with("ac")
    assert len(kept.events("joined")) == 1


def test_a_bridge_cuts_off_a_revoked_node_and_serves_the_next(net, start):
    net.emulator(PATIENT, "--slot-ms=20")
    radio = "--driver=emulator", f"--set=bridge.options.connect={net.endpoint}"
    own = f"{net.endpoint}-bridge"
    bridge = start("bridge", f"--bind={own}", *radio, "--set=bridge.timeout_s=1000", *SERVER)
    first = net.agent("a", *holding("a"), f"--connect={own}")
    first.wait_for("joined")
    Path("nodes/a.key").unlink()
    assert (first.wait(), "taken off the allow-list" in first.stderr) == (2, True)
    assert bridge.wait_for("key revoked")["node"] == "a"
    net.agent("b", *holding("b"), f"--connect={own}").wait_for("joined")


def test_a_revoked_operator_gets_no_more_reports(start, endpoint):
    Path("operators").mkdir()
    shutil.copy("keys/spare.key", "operators")
    address = f"tcp://127.0.0.1:{free_port()}"
    watched = f"--operator={address}", "--allow-operators=operators"
    emulator = start("emulator", f"--bind={endpoint}", *SERVER, *watched)
    own_keys = client_keys(Path("keys/spare.key_secret"), Path("keys/server.key"))
    with dialled(address, own_keys) as dialler:
        ask(dialler, PATIENCE_S)
        Path("operators/spare.key").unlink()

        def is_ignored():
            try:
                return not ask(dialler, 3)
            except RunError:
                return True

        wait_until(is_ignored, "the reports to end")
        assert (dialler.trouble, emulator.popen.poll()) == (None, None)
