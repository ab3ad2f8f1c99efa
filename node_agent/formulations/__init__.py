"""What a node observes and is rewarded for: one file for each idea."""
