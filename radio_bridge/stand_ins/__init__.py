"""Packet modems on pseudo-terminals, and the air between them, for use without hardware.

Nothing here imports the bridge, so that the two cannot share a mistake.
"""
