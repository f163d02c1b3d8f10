"""Estimators with a model for the mean, with their fits."""
