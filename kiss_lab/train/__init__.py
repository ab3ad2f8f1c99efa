"""`kiss train`: the search for the weights of the `robust` scheduler."""
