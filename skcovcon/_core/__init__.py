"""Pure numerics: arrays in, small frozen results out. Imports NumPy and SciPy only."""
