"""The likelihood of a mixed model and its derivatives, in the form that suits each design."""
