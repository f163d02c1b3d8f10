"""Regression with block-exchangeable errors: the estimator, its data, its fit and its tests."""
