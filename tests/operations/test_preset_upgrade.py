"""The manual's step from a state folder of release 0.2.0 to the preset that deploy/ names."""

import re
import shutil
import subprocess
from pathlib import Path

from node_agent.checkpoint import FILE_NAME, read_checkpoint
from tests.documents import examples

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/compatibility/0.2.0/run/nodes"


def test_an_old_state_folder_is_refused_until_the_step_has_put_it_aside(start, endpoint, tmp_path):
    unit = (ROOT / "deploy/systemd/kiss-agent@.service").read_text()
    (preset,) = re.findall(r"KISS_PRESET=(\w+)", unit)
    saved = {path: read_checkpoint(path) for path in sorted(RELEASED.glob(f"*/{FILE_NAME}"))}
    old = next(path for path, each in saved.items() if each.settings.formulation == "schedule")
    state = shutil.copytree(old.parent, tmp_path / "state/a")
    agent = "agent", f"--id={saved[old].node_id}", f"--connect={endpoint}", f"--state-dir={state}"

    refused = start(*agent, f"--preset={preset}")
    assert refused.wait() == 2
    assert "was saved with policy = kiss, not robust" in refused.stderr

    (step,) = (each for each in examples("operations.md", "sh") if ".before" in each)
    subprocess.run(["sh", "-ec", step], cwd=tmp_path, check=True)
    emulator = start("emulator", f"--bind={endpoint}", "--slots=100")
    assert (start(*agent, f"--preset={preset}").wait(), emulator.wait()) == (0, 0)
    assert read_checkpoint(state / FILE_NAME).settings.policy == "robust"
    assert (state / ".before" / FILE_NAME).read_bytes() == old.read_bytes()
