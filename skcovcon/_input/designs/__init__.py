"""Rows with clusters or random terms, reduced to the cells of their design."""
