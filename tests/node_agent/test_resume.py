import os
import pickle

import numpy as np
import pytest
import safetensors.numpy

from kiss_base import InputError
from kiss_lab.settings.resolve import resolve
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from node_agent.checkpoint.file import take_snapshot
from node_agent.settings.presets import PRESETS
from node_agent.station import Station
from slot_protocol import Result

BURSTY = {"kind": "bursty", "rate": 0.2}
SMALL = {"batch_size": 8, "replay_size": 50, "epsilon_decay": 0.9}


def make_station(given, seed=5):
    return Station("a", seed, resolve(given).for_node())


def live(station, first, last):
    """Run against a scripted channel, and return what the station sent."""
    acts = []
    for slot in range(first, last):
        acts.append(station.act(slot))
        rivals = np.random.default_rng(slot).poisson(0.8)
        heard = Result(min(rivals, 2))
        station.apply_feedback(
            (Result.NO_ACK if rivals else Result.ACK) if acts[-1].transmit else heard
        )
        if station.policy.owed_updates:
            station.train(station.policy.owed_updates)
    return acts


def checksum(station, path):
    path.write_bytes(take_snapshot(station).serialise())
    with safetensors.safe_open(path, framework="numpy") as file:
        return file.metadata()["sha256"]


@pytest.mark.parametrize(
    "given",
    [
        *({"preset": preset, "learner": SMALL} for preset in PRESETS),
        {"preset": "lite", "learner": SMALL, "engine": "torch"},
        {"preset": "lite", "learner": SMALL, "traffic": BURSTY, "mac": {"queue": 3}},
        {"policy": "eb-aloha"},
        {"policy": "p-aloha", "traffic": BURSTY},
    ],
    ids=str,
)
def test_resuming_equals_never_having_stopped(given, tmp_path):
    unbroken = make_station(given)
    expected = live(unbroken, 0, 160)

    first = make_station(given)
    acts = live(first, 0, 81)
    first.act(81)  # a daemon always stops with its next action chosen
    save_checkpoint(first, tmp_path / "saved")
    second = make_station(given)
    live(second, 500, 520)  # so that anything left unrestored differs
    resume(second, read_checkpoint(tmp_path / "saved"), tmp_path / "saved")
    acts += live(second, 81, 160)

    assert acts == expected
    assert checksum(second, tmp_path / "second") == checksum(unbroken, tmp_path / "unbroken")


def test_other_network_settings_are_named(tmp_path):
    save_checkpoint(make_station({"preset": "lite"}), tmp_path / "saved")
    with pytest.raises(InputError, match=r"network\.width = 16, not 64"):
        resume(make_station({"preset": "paper"}), read_checkpoint(tmp_path / "saved"), tmp_path)


def test_one_flipped_bit_is_noticed(tmp_path):
    data = bytearray(take_snapshot(make_station({})).serialise())
    data[-100] ^= 1
    (tmp_path / "saved").write_bytes(data)
    with pytest.raises(InputError, match="checksum"):
        read_checkpoint(tmp_path / "saved")


def test_a_pickle_is_refused_unopened(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "opened"),)

    (tmp_path / "model.pt").write_bytes(pickle.dumps(MakesFolder()))
    with pytest.raises(InputError, match="not a kiss checkpoint"):
        read_checkpoint(tmp_path / "model.pt")
    assert not (tmp_path / "opened").exists()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    metadata = {"format": "kiss-checkpoint", "format_version": "99"}
    safetensors.numpy.save_file({"x": np.zeros(1)}, tmp_path / "saved", metadata)
    with pytest.raises(InputError, match="upgrade"):
        read_checkpoint(tmp_path / "saved")


RAMPS = """
from node_agent import Formulation

class Ramps(Formulation):
    def __init__(self, context):
        super().__init__(context)
        self.features = {f"x{index}": "" for index in range(self.settings.options["width"])}
        self.slots = 0
    def reward(self, slot):
        return slot.sent * self.rng.normal()
    def observe(self, slot):
        self.slots += 1
        return [self.slots % (index + 3) + slot.result for index in range(len(self.features))]
    def save(self):
        return {"slots": self.slots}
    def restore(self, state):
        self.slots = state["slots"]
"""


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("width", [1, 10, 32])
def test_a_learner_of_any_width_goes_on_exactly_and_refuses_another(tmp_path, width, engine):
    (tmp_path / "ramps.py").write_text(RAMPS)
    given = {"formulation": f"{tmp_path}/ramps.py:Ramps", "learner": SMALL, "engine": engine}
    original, resumed, wider = (
        make_station(given | {"options": {"width": each}}) for each in (width, width, width + 1)
    )
    path = tmp_path / "checkpoint"
    live(original, 0, 70)
    save_checkpoint(original, path)
    with pytest.raises(InputError, match="saved with features = x0"):
        resume(wider, read_checkpoint(path), path)
    resume(resumed, read_checkpoint(path), path)
    assert live(resumed, 70, 120) == live(original, 70, 120)
    assert resumed.updates > 0
    assert checksum(resumed, path) == checksum(original, path)
