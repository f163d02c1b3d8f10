"""Test statistics, their null distributions, the delta method, and result objects."""
