"""The figures of a run, worked out from its trace."""
