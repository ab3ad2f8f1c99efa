"""The `robust` node: a scheduler that is trained beforehand, and a predictor that learns online."""
