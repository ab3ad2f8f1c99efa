"""A real-time network under seeded faults. docs/standing.md gives the method and a result."""
