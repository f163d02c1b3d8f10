"""Exact laws of likelihood ratios: which models have one, and how it is computed."""
