"""A regression whose subjects have any covariance: its sufficient statistics and likelihood."""
