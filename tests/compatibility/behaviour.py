"""Short seeded runs whose traces, and whose view for a user's policy, must never change."""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

from kiss_lab import simulate

HERE = Path(__file__).parent
PRESETS = ["paper", "lite", "adaptive", "turns", "schedule"]
BASELINES = ["p-aloha", "eb-aloha", "pseudo-bayesian", "paced-aloha", "aloha-q", "tdma"]
BASELINES += ["schedule-table", "aloha-qt", "aloha-qtf"]

_BASE = {"seed": 7, "nodes": 4, "slots": 300, "policy": "eb-aloha"}
_TRAFFIC = {
    **{kind: {"traffic.kind": kind} for kind in ("saturated", "low", "medium", "bursty")},
    "rate": {"traffic.kind": "medium", "traffic.rate": 0.2, "traffic.sigma": 0, "mac.queue": 4},
    "csv": {"traffic.file": str(HERE / "arrivals.csv"), "traffic.period": 20, "mac.queue": 2},
}
_CHANNELS = {
    **{
        error: {f"channel.{error}": 0.2, "policy": "pseudo-bayesian"}
        for error in ("frame_loss", "ack_loss", "false_alarm", "missed_detection")
    },
    "interference": {"channel.interference": {"duty": 0.2, "burst_slots": 5}},
    "hidden": {"channel.hidden": [[0, 1], [2, 3]], "policy": "pseudo-bayesian"},
    "positions": {"channel.geometry.positions": [[10, 0], [-100, 0], [100, 20], [0, 60]]},
    "fading": {"channel.geometry": {"radius_m": 50, "fading": "rayleigh"}},
    "ring": {"channel.geometry": {"radius_m": 90, "fading": "rayleigh", "placement": "ring"}},
}
_LEARNERS = {
    preset: {"policy": "kiss", "preset": preset, "engine": "fused", "nodes": 3}
    for preset in PRESETS
}
_LEARNERS["paper"] |= {"nodes": 2, "slots": 400}
_LEARNERS["adaptive, medium"] = _LEARNERS["adaptive"] | {"traffic.kind": "medium"}
_LEARNERS["schedule"] |= {"slots": 1000}
_LEARNERS["schedule, medium"] = _LEARNERS["schedule"] | {"traffic.kind": "medium"}
# Each brings other rules of the schedule into play, and some of them only after many cycles.
_SCHEDULES = {
    **{name: _CHANNELS[name] for name in ("frame_loss", "interference", "hidden")},
    "low": _TRAFFIC["low"],
    "beside tdma": {
        "nodes": None,
        "groups": [{"nodes": 3}, {"policy": "tdma", "tdma": {"frame": 7}}],
    },
    "with newcomers": {"nodes": None, "groups": [{"nodes": 2}, {"nodes": 2, "join": 1500}]},
}

# The fused engine gives one result with fused multiply-add, and another without.
RECORDED_RUNS = {
    **{f"policy {name}": {"policy": name} for name in BASELINES},
    "policy table": {"policy": str(HERE / "0.1.0/table.json")},
    **{
        f"policy {name} of 0.2.0": {"policy": str(HERE / f"0.2.0/{name}.json"), "slots": 1000}
        for name in ("table", "schedule-table")
    },
    **{
        f"schedule {name}": own | {"policy": "schedule-table", "slots": 3000}
        for name, own in _SCHEDULES.items()
    },
    **{f"traffic {name}": own for name, own in _TRAFFIC.items()},
    **{f"channel {name}": own for name, own in _CHANNELS.items()},
    **{f"preset {name} with fma": own for name, own in _LEARNERS.items()},
    **{
        f"preset {name} portable": own | {"learner.instruction_set": "portable"}
        for name, own in _LEARNERS.items()
        if name != "paper"  # the same code, on a network too large to be quick this way
    },
}
# The arithmetic of torch and onnxruntime depends on the CPU, so a release is run beside these.
CPU_DEPENDENT_RUNS = {
    "0.1.0": {
        "torch": {"policy": "kiss", "preset": "adaptive", "engine": "torch", "nodes": 2},
        "dlma": {"policy": "dlma", "nodes": 2, "slots": 150},
        "onnx": {"policy": str(HERE / "0.1.0/policy.onnx")},
    },
    "0.2.0": {
        "torch": {"policy": "kiss", "preset": "schedule", "engine": "torch", "nodes": 2},
        **{
            name: {"policy": str(HERE / f"0.2.0/{name}.onnx")}
            for name in ("policy", "stateful", "schedule-policy", "schedule-stateful")
        },
    },
}


def trace_sha256(settings):
    return simulate(_BASE | settings)["trace_sha256"]


def seen_by_a_policy(preset):
    """Each call of a user's policy, and the settings that the preset gave its run."""
    with tempfile.TemporaryDirectory() as scratch:
        calls = Path(scratch, "calls")
        name = "FeatureWitness" if preset == "schedule" else "Witness"
        witness = {"policy": f"{HERE / 'witness.py'}:{name}", "options": {"file": str(calls)}}
        rivals = {"policy": "p-aloha", "nodes": 2, "p_aloha": {"p": 0.25}}
        simulate(
            {
                "preset": preset,
                "seed": 7,
                "slots": 100,
                "traffic": {"kind": "medium", "rate": 0.3},
                "mac.max_retries": 2,
                "groups": [witness, rivals],
            },
            Path(scratch, "run"),
        )
        settings = tomllib.loads(Path(scratch, "run/settings.toml").read_text())
        return {
            "calls": [json.loads(line) for line in calls.read_text().splitlines()],
            "settings": {key: settings[key] for key in ("mac", "reward", "network", "learner")},
        }


if __name__ == "__main__":
    runs = CPU_DEPENDENT_RUNS[sys.argv[1]]
    json.dump({name: trace_sha256(own) for name, own in runs.items()}, sys.stdout)
