"""One run: its plan and its folder."""
