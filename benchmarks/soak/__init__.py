"""A real-time network under seeded faults. docs/operations.md gives the method and a result."""
