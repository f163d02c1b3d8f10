"""The iterative maximum over components: its units, coordinates, starts and search."""
