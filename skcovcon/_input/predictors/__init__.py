"""The model for the mean: what each column is, formulas, and their fitted coding."""
