"""One folder for each idea about medium access, with its Python, its graph and its C."""
