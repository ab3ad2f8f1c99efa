"""Named sets of settings, each as its difference from the paper's."""

from typing import Any

from node_agent.learner.settings import LITE

PRESETS: dict[str, dict[str, Any]] = {"paper": {}, "lite": LITE}
DEFAULT_PRESET = "lite"
