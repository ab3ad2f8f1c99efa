"""Policies. Each is imported only when a node runs it."""
