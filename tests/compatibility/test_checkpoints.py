import json
import subprocess
import sys

import pytest

from node_agent import NodeSettings
from node_agent.checkpoint import read_checkpoint, resume
from node_agent.settings.presets import PRESETS
from node_agent.station import Station
from tests.compatibility import going_on

BURSTY = {"traffic": {"kind": "bursty", "rate": 0.2}}
SETTINGS = [
    *(PRESETS[name] | {"engine": "torch"} for name in ("lite", "adaptive", "turns")),
    {"policy": "p-aloha", "p_aloha": {"p": 0.1}, "reward": {"grace": 2}},
    {"policy": "eb-aloha", "mac": {"listen_before_talk": True, "max_retries": 1}},
    {"policy": "paced-aloha", "mac": {"queue": 3, "pacing": {"enabled": True}}} | BURSTY,
]
SINCE_0_2_0 = [
    PRESETS["schedule"] | {"engine": "torch"},
    {"policy": "schedule-table", "schedule": {"cycle": 24}} | BURSTY,
    {"policy": "aloha-qt"},
]


@pytest.mark.slow
def test_a_node_goes_on_exactly_as_its_release_would(release, old_release, tmp_path):
    known = SETTINGS if release == "0.1.0" else SETTINGS + SINCE_0_2_0
    cases = [(settings, saved_at) for settings in known for saved_at in (0, 70, 91)]
    command = [sys.executable, going_on.__file__, json.dumps(cases)]
    logs = json.loads(subprocess.check_output(command, cwd=tmp_path, env=old_release))
    for index, ((settings, saved_at), expected) in enumerate(zip(cases, logs, strict=True)):
        station, path = Station("a", 6, NodeSettings(**settings)), tmp_path / str(index)
        resume(station, read_checkpoint(path), path)
        assert going_on.live(station, saved_at, going_on.SLOTS) == expected, (settings, saved_at)
