"""The slot protocol toward one node, a radio on the other side. See docs/radio.md."""

from radio_bridge.conformance import ConformanceError, check_radios
from radio_bridge.driver import Radio, Report

__all__ = ["ConformanceError", "Radio", "Report", "check_radios"]
