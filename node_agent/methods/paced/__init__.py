"""A wait that follows the contention. See docs/presets.md."""
