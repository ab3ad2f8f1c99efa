"""Rigs that the tests, the benchmarks and the demonstration share. They run from a checkout."""
