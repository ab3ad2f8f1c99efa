"""The observation and the reward of arXiv:2606.00266."""
