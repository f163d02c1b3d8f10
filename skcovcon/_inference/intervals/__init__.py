"""Confidence intervals that hold in small samples, for any fit."""
