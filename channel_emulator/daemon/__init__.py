"""The emulator as a process: its ZeroMQ loop, trace recording, metrics and operator port."""
