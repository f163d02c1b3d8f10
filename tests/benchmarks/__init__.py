"""Timings against peers and at scale; see docs/performance.md. Not part of the test run."""
