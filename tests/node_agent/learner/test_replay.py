import numpy as np
import pytest

from node_agent.learner.replay import ReplayBuffer

HISTORY = 3


def observation(slot):
    return [slot + 1, 0, 0, 0, -slot - 1] if slot >= 0 else [0] * 5


def add(replay, slot, usable=True):
    replay.append(observation(slot), slot % 2, slot, usable)


def sampled_slots(replay):
    """The slots that sampling reaches, each checked against what was appended."""
    batch = replay.batch(replay.sample_ages(300, np.random.default_rng(0)))
    slots = batch.rewards.astype(int)
    windows = np.array([[observation(s) for s in range(n - HISTORY, n + 1)] for n in slots])
    assert (batch.histories == windows[:, :-1]).all()
    assert (batch.next_histories == windows[:, 1:]).all()
    assert (batch.actions == slots % 2).all()
    return set(slots.tolist())


@pytest.mark.parametrize("missed", [(), (1, 2, 9, 20, 21, 22, 23)])
def test_replay_holds_the_latest_slots_that_were_not_missed(missed):
    replay = ReplayBuffer(8, HISTORY, 5)
    assert not replay.history().any()
    for slot in range(40):
        add(replay, slot, slot not in missed)
        expected = set(range(max(0, slot - 7), slot + 1)).difference(missed)
        assert replay.usable == len(expected)
        assert sampled_slots(replay) == expected
        assert replay.history().tolist() == [observation(s) for s in range(slot - 2, slot + 1)]


@pytest.mark.parametrize(("capacity", "first"), [(4, 17), (8, 13), (50, 12)])
def test_saved_rows_fit_a_replay_of_any_size(capacity, first):
    replay, restored = ReplayBuffer(8, HISTORY, 5), ReplayBuffer(capacity, HISTORY, 5)
    for slot in range(20):
        add(replay, slot, slot != 18)
    restored.restore(replay.save())
    add(restored, 20)
    assert sampled_slots(restored) == set(range(first, 21)) - {18}
    assert restored.usable == 20 - first


def test_only_the_filled_part_is_saved():
    replay = ReplayBuffer(30_000, HISTORY, 5)
    add(replay, 0)
    assert len(replay.save()) == HISTORY + 1
