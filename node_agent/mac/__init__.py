"""The queue, the retries and the rules of a node, and the sources of its frames."""
