"""Demonstrations that run from a checkout. The tests and benchmarks use their parts too."""
