"""What a learned policy does, measured as it runs, and a lookup table that imitates it."""

from kiss_lab.explain.explanation import Explanation, FeatureExplanation, explain_policy

__all__ = ["Explanation", "FeatureExplanation", "explain_policy"]
