"""The ways to carry out a plan: in one process, as daemons, or over radio."""
