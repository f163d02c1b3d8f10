"""Estimators of one population or of groups, with their fits."""
