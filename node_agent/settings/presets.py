"""Named sets of settings, each as its difference from the paper's."""

from typing import Any

from node_agent.learner.settings import LITE

_ADAPTIVE: dict[str, Any] = {
    "mac": {"pacing": {"enabled": True}},
    "network": {**LITE["network"], "history": 2},
    "learner": {
        "batch_size": 32,
        "updates": 1,
        "update_every": 8,
        "gamma": 0.5,
        # A short memory and a rate that stays high keep an old node learning.
        "replay_size": 4000,
        "learning_rate": 3e-3,
        "final_learning_rate": 1e-3,
        "decay_updates": 500,
        # A newcomer explores mostly by listening.
        "explore_tx": 0.03,
        "epsilon_decay": 0.995,
    },
}
_TURNS = _ADAPTIVE | {"mac": {"pacing": {"enabled": True, "turn": 3, "win_weight": 1.0}}}
_SCHEDULE: dict[str, Any] = {
    "formulation": "schedule",
    "mac": {"empty_transmissions": False},
    # The features carry all the history, and a wrong draw costs another node its frame.
    # A head can come to ignore its input. Four make it unlikely that all of them do.
    "network": {**LITE["network"], "history": 1, "dropout": 0.0, "heads": 4},
    "learner": {
        **_ADAPTIVE["learner"],
        "gamma": 0.0,
        "replay_size": 8000,
        "learning_rate": 1e-2,
        "final_learning_rate": 3e-3,
        "adam_beta1": 0.8,  # more momentum overshoots at this rate, and learns `busy` later
        "epsilon_decay": 0.99,
        # A settled node's rewards are exact. Without these, the KL term is then all that Adam
        # sees, and it widens the posterior until the node sends out of turn.
        "kl_weight": 1e-3,
        "adam_epsilon": 1e-4,
    },
}
_ROBUST: dict[str, Any] = {
    "policy": "robust",
    "mac": {"empty_transmissions": False},
    # The rest is the predictor's. It sees any period up to the length of its history.
    "network": {**LITE["network"], "history": 64, "dropout": 0.0, "heads": 4},
    "learner": {
        **_SCHEDULE["learner"],
        "replay_size": 2000,
        "update_every": 4,
        # At a higher rate, some nodes never find a long period.
        "learning_rate": 3e-3,
        "final_learning_rate": 2e-3,
        "epsilon_decay": 0.998,
    },
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "lite": LITE,
    "adaptive": _ADAPTIVE,
    "turns": _TURNS,
    "schedule": _SCHEDULE,
    "robust": _ROBUST,
}
DEFAULT_PRESET = "adaptive"
