"""Parametrisations that are not linear."""
