import numpy as np
import pytest
from pydantic import ValidationError

from node_agent.learner import LITE, LearnerSettings, NetworkSettings
from node_agent.learner.layout import layout, weight_count
from node_agent.learner.state import LearnerState


@pytest.mark.parametrize(
    ("section", "values", "message"),
    [
        (NetworkSettings, {"heads": 5}, "must divide"),
        (NetworkSettings, {"width": 10**9}, "width"),
        (NetworkSettings, {"width": 1024, "layers": 12}, "limit"),
        (NetworkSettings, {"dropout": 1}, "dropout"),
        (LearnerSettings, {"replay_size": 100}, "never start"),
        (LearnerSettings, {"replay_size": 10**12}, "replay_size"),
        (LearnerSettings, {"learning_rate": float("nan")}, "learning_rate"),
    ],
)
def test_senseless_settings_are_refused(section, values, message):
    with pytest.raises(ValidationError, match=message):
        section(**values)


def test_the_documented_weight_counts():
    assert weight_count(NetworkSettings(), 5) == 50_560
    assert weight_count(NetworkSettings(**LITE["network"]), 5) == 2_400


def test_the_first_posterior():
    network = NetworkSettings()
    state = LearnerState(network, LearnerSettings(), np.random.default_rng(0), 5)
    mean, log_std = state.posterior
    spans = layout(network)
    for name, fan in {"embedding": 5, "positions": 37.5, "0.expand": 64, "0.contract": 256}.items():
        assert mean[spans[name].where].std() == pytest.approx(fan**-0.5, rel=0.15)
    assert (mean[spans["final_norm"].where] == 1).all()
    np.testing.assert_allclose(np.exp(log_std), 0.1 * np.maximum(abs(mean), 0.01), rtol=1e-5)
    assert (state.target == state.posterior).all()
