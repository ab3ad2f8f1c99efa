"""Real frames: the local socket through which an application uses its node."""
