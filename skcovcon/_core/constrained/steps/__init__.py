"""The derivatives of a constrained likelihood, and the steps that follow from them."""
