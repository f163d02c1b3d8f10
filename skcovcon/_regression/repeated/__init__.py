"""Regression of repeated measures, with any constraint as their covariance."""
