"""Slots on a modem that can only send and receive packets. See docs/modems.md."""
