"""Variance components: the estimator, its data, its fit and its tests."""
