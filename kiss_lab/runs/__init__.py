"""One run: its plan, its folder and its summary."""
