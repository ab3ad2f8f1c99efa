"""A node as a process: its ZeroMQ loop, checkpoints, training budget and health."""
