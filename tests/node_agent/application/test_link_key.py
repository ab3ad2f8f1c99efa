"""What a node with a link key passes up, and what it drops."""

import random

import pytest

from kiss_base.keys import write_key_pair
from node_agent.application import Fate, Frame, connect
from node_agent.application.header import Header
from node_agent.application.seal import Seal
from tests.node_agent.application.links import Bench

SKEW_S = 2


class Site:
    """Nodes on one clock, which only the test moves."""

    def __init__(self):
        self.now = 1e9

    def node(self, node_id, secret=b"shared", ahead_s=0, frame_bytes=256):
        def make_seal(drops):
            return Seal(secret, SKEW_S, drops, lambda: self.now + ahead_s)

        bench = Bench(node_id, frame_bytes, make_seal)
        assert not bench.link.is_ready()
        self.now += SKEW_S + 0.01
        assert bench.link.is_ready()
        return bench


@pytest.fixture
def site():
    return Site()


@pytest.mark.parametrize("frame_bytes", [36, 256, 2048])
def test_packets_cross_unreadable_and_within_the_frame_size(site, frame_bytes):
    a, b = site.node("the-sender", frame_bytes=frame_bytes), site.node("b")
    frames = a.send(b"a secret" * 300, b"")
    assert max(map(len, frames)) == frame_bytes
    assert not any(b"secret" in frame or b"sender" in frame for frame in frames)
    assert Bench("keyless").hear(*frames) == []
    assert b.hear(*frames) == [b"a secret" * 300, b""]


def test_no_changed_cut_or_unsealed_frame_passes_or_blocks_the_real_one(site):
    a, stranger, b = site.node("a"), site.node("a", b"other key"), site.node("b")
    (frame,) = a.send(b"real")
    rng = random.Random(1)
    bad = [*stranger.send(b"x"), *Bench("a").send(b"x"), Header(b"run--1", 0, "a").pack()]
    bad += [frame[:length] for length in range(len(frame))]
    bad += [
        (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))
    ]
    bad += [b"\xb3" + rng.randbytes(length) for length in range(100)]
    assert b.hear(*bad) == []
    assert b.drops.counts == {"forged": len(bad)}
    assert b.hear(frame) == [b"real"]


def test_a_replay_is_dropped_by_the_listener_and_by_the_sender(site):
    a, b = site.node("a"), site.node("b")
    frames = a.send(b"1") + a.send(b"2")
    assert b.hear(*frames, *frames) == [b"1", b"2"]
    assert a.hear(*frames) == []
    assert a.drops.counts == b.drops.counts == {"replayed": 2}


@pytest.mark.parametrize("ahead_s", [0, SKEW_S])
def test_a_replay_is_dropped_after_either_side_restarts_with_nothing_saved(site, ahead_s):
    a, b = site.node("a", ahead_s=ahead_s), site.node("b")
    old = a.send(b"old")
    assert b.hear(*old) == [b"old"]
    b = site.node("b")
    assert b.hear(*old, *a.send(b"new")) == [b"new"]
    before_restart = a.send(b"same")
    after_restart = site.node("a").send(b"same")
    assert b.hear(*before_restart, *after_restart, *before_restart, *old) == [b"same"] * 2
    assert b.drops.counts == {"replayed": 3}


def test_no_two_frames_share_a_nonce_even_if_the_clock_stands_still():
    def make_seal(drops):
        return Seal(b"shared", SKEW_S, drops, lambda: 1e9)

    frames = [frame for _ in range(50) for frame in Bench("a", 36, make_seal).send(bytes(20))]
    assert len({frame[:17] for frame in frames}) == len(frames) > 1000


def test_a_clock_too_far_ahead_is_named(site):
    a, b = site.node("a", ahead_s=SKEW_S + 1), site.node("b")
    assert b.hear(*a.send(b"early")) == []
    assert b.drops.counts == {"clock_ahead": 1}


class WrongClock:
    """A node whose clock is `error_s` ahead of the site's, until the test corrects that."""

    def __init__(self, site, error_s, has_steady=True):
        self.error_s = error_s
        clocks = (lambda: site.now + self.error_s), (lambda: site.now) if has_steady else None
        self.node = Bench("wrong", 256, lambda drops: Seal(b"shared", SKEW_S, drops, *clocks))


@pytest.mark.parametrize(
    ("error_s", "has_steady"), [(3600, True), (3600, False), (5, True), (-3600, True), (-1e9, True)]
)
def test_a_corrected_clock_lets_new_frames_in_at_once_and_no_old_one(site, error_s, has_steady):
    a = site.node("a")
    before_its_start = a.send(b"old")
    wrong = WrongClock(site, error_s, has_steady)
    site.now += SKEW_S + 0.01
    assert wrong.node.link.is_ready()
    assert wrong.node.hear(*a.send(b"too soon")) == []
    wrong.error_s = 0
    site.now += 0.01
    new = a.send(b"new")
    assert wrong.node.hear(*before_its_start, *new, *new) == [b"new"]
    assert a.hear(*wrong.node.send(b"answer")) == [b"answer"]


@pytest.mark.parametrize("error_s", [3600, -3600])
def test_a_correction_neither_lengthens_nor_cuts_the_wait_at_the_start(site, error_s):
    wrong = WrongClock(site, error_s)
    wrong.error_s = 0
    site.now += SKEW_S - 0.01
    assert not wrong.node.link.is_ready()
    site.now += 0.02
    assert wrong.node.link.is_ready()


def test_a_forgotten_sender_cannot_be_replayed_and_is_still_heard(site, monkeypatch):
    monkeypatch.setattr("node_agent.application.seal.MAX_RUNS", 2)
    b, a = site.node("b"), site.node("a")
    old = a.send(b"old")
    assert b.hear(*old, *site.node("c").send(b"c"), *site.node("d").send(b"d"))[0] == b"old"
    assert b.hear(*old, *a.send(b"new")) == [b"new"]
    assert b.drops.counts == {"replayed": 1}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--link-key=keys/link.key"], "holds no secret key"),
        (["--link-key=keys/absent"], "keys/absent"),
        (["--link-key=keys/link.key_secret", "--set=application.frame_bytes=35"], "no room"),
    ],
)
def test_a_key_that_cannot_work_is_refused(kiss, endpoint, flags, cause):
    assert kiss("keygen", "link").code == 0
    done = kiss("agent", "--id=a", f"--connect={endpoint}", f"--app={endpoint}-app", *flags)
    assert (done.code, cause in done.stderr) == (2, True), done.stderr


def test_a_key_with_nothing_to_protect_is_refused(kiss, endpoint):
    done = kiss("agent", "--id=a", f"--connect={endpoint}", "--link-key=any")
    assert (done.code, "--link-key needs" in done.stderr) == (2, True)


@pytest.mark.slow
def test_applications_work_unchanged_and_hear_only_holders_of_the_key(start, endpoint, tmp_path):
    write_key_pair(tmp_path, "link")
    start("emulator", f"--bind={endpoint}", "--nodes=3", "--set=emulator.timeout_s=600")
    common = f"--connect={endpoint}", "--policy=eb-aloha", "--set=mac.empty_transmissions=false"
    key = "--link-key=link.key_secret"
    _, listener, _ = (
        start("agent", f"--id={name}", f"--app={endpoint}-{name}", *common, *flags)
        for name, flags in [("a", [key]), ("b", [key]), ("c", [])]
    )
    with (
        connect(f"{endpoint}-a", patience=180) as a,
        connect(f"{endpoint}-b", patience=180) as b,
        connect(f"{endpoint}-c", patience=180) as c,
    ):
        c.send(b"from a stranger")
        assert c.notice(180).fate is Fate.DELIVERED
        assert a.max_payload == c.max_payload
        a.send(longest := bytes(a.max_payload))
        assert a.notice(180).fate is Fate.DELIVERED
        assert b.receive(180) == Frame("a", longest)
        assert c.receive(0.2) is None
    assert listener.wait_for("packet dropped")["kind"] == "forged"
