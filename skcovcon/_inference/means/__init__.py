"""Contrasts, type III tests and marginal means, for any fit with a model for the mean."""
