"""What a formulation is, and how a node runs one. The built-in ones are in node_agent.methods."""
