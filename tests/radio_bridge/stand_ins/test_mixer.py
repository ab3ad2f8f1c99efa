import numpy as np

from radio_bridge.stand_ins.hearing import who_hears_whom
from radio_bridge.stand_ins.mixer import SAMPLE, Mixer


def sound(*samples):
    return np.array(samples, SAMPLE).tobytes()


def heard(mixer, count):
    return {name: np.frombuffer(audio, SAMPLE).tolist() for name, audio in mixer.mix(count).items()}


def test_each_hears_the_sum_of_those_in_range_unless_it_is_sending():
    mixer = Mixer(who_hears_whom(["ap", "a", "b", "c"], [["a", "c"], ["b"]]), 0, seed=1)
    mixer.play("a", sound(4, 4, 4), 1)
    mixer.play("b", sound(40, 40), 3)
    mixer.play("ap", sound(400, 400), 0)
    assert heard(mixer, 6) == {
        "ap": [0, 0, 1, 11, 10, 0],
        "a": [100, 0, 0, 0, 0, 0],
        "b": [100, 100, 0, 0, 0, 0],
        "c": [100, 101, 1, 1, 0, 0],
    }


def test_audio_that_is_cut_anywhere_plays_without_a_gap_and_never_in_the_past():
    mixer, audio = Mixer(who_hears_whom(["ap", "a"]), 0, seed=1), sound(4, 8, 12, 16)
    mixer.mix(10)
    mixer.play("a", audio[:5], 3)
    assert heard(mixer, 1)["ap"] == [1]
    mixer.play("a", audio[5:], 99)
    assert heard(mixer, 4)["ap"] == [2, 3, 4, 0]
    assert not mixer.is_sending("a")


def test_each_modem_has_noise_of_its_own():
    one, other = heard(Mixer(who_hears_whom("ab"), 4000, seed=1), 5000).values()
    assert 950 < np.std(one) < 1050
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.05
