"""A wait that follows the contention. See docs/adaptive.md."""
