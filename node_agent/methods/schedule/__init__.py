"""Nodes that return to the slots that worked, and share them out fairly. See docs/presets.md."""
