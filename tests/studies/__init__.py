"""Seeded simulation studies; the tests run a small slice of each."""
