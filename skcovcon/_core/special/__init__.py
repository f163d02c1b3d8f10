"""Models with a solver of their own."""
