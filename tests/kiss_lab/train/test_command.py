"""`kiss train`, as its user meets it."""

import json
import os
import signal
from pathlib import Path

import pytest

from kiss_base.seeds import random_stream
from kiss_lab.train import training
from kiss_lab.train.search import Search
from node_agent.methods.robust import weights

SITE = "nodes = 4\nslots = 1000\nmac.sensing = 'none'\nrobust.cycle = 48\n"


@pytest.fixture
def site(kiss):
    Path("site.toml").write_text(SITE)
    return "site.toml"


def test_training_raises_the_score_on_a_site_and_a_run_takes_the_weights(kiss):
    # A short run counts the start for much more than the shipped family does.
    Path("short.toml").write_text("nodes = 3\nslots = 300\nmac.sensing = 'none'\n")
    done = kiss("train", "short.toml", "-o", "w.safetensors", "--generations", 40, "--json")
    verdict = json.loads(done.stdout)["site"]
    assert verdict["after"]["score"] > verdict["before"]["score"] + 0.02
    assert Path("w.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["short.toml", "w.png", "w.safetensors"]  # noqa: PTH208
    named = "robust.weights=w.safetensors"
    assert kiss("run", "short.toml", "--preset", "robust", "--in-process", "--set", named).code == 0


def test_a_search_that_is_stopped_and_resumed_on_other_cores_ends_alike(kiss, site, monkeypatch):
    command = "train", site, "--generations", 6, "-o"
    assert "did not train on" in kiss(*command, "whole.safetensors", "-j", 1).stdout
    advance = Search.advance

    def interrupted(search, *arguments):
        advance(search, *arguments)
        if len(search.scores) == 3:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Search, "advance", interrupted)
    stopped = kiss(*command, "parts.safetensors")
    assert (stopped.code, Path("parts.safetensors").exists()) == (130, False)
    other = kiss("train", site, "--generations", 7, "-o", "parts.safetensors")
    assert other.code == 2
    assert "another search" in other.stderr
    assert "resumed" in kiss(*command, "parts.safetensors", "-j", 3).stderr
    assert Path("parts.safetensors").read_bytes() == Path("whole.safetensors").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["site.toml", "-o", "w.npy"], "must end in .safetensors"),
        (["site.toml", "-o", "taken.safetensors"], "never overwrites"),
        (["site.toml", "--set", "preset=schedule"], "no robust node"),
        (["replayed-traffic"], "does not model traffic."),
        (["--set", "nodes=3"], "none is named"),
        (["site.toml", "--late-feedback"], "takes no site"),
    ],
)
def test_a_wrong_call_is_refused_by_its_cause(kiss, site, arguments, cause):
    Path("taken.safetensors").write_text("mine")
    refused = kiss("train", "-o", "w.safetensors", *arguments)
    assert refused.code == 2
    assert cause in refused.stderr
    assert Path("taken.safetensors").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        (["--late-feedback"], weights.SHIPPED),
        (["site.toml", "--set=channel.feedback_delay=5"], weights.SHIPPED_FOR_DELAY),
    ],
)
def test_a_search_with_late_feedback_has_its_own_start(kiss, site, monkeypatch, arguments, start):
    def advance(search, draw, pool):
        assert search.vector.tolist() == weights.read(start).tolist()
        assert draw(random_stream(1, "train", "test"), 0).channel.feedback_delay
        search.scores.append(0.0)

    monkeypatch.setattr(Search, "advance", advance)
    monkeypatch.setattr(training, "HELD_OUT_NETWORKS", 1)
    assert kiss("train", *arguments, "-o", "w.safetensors", "--generations", 1).code == 0
