"""The likelihood of variance components, and its maximum."""
