"""Where a node's frames come from."""
