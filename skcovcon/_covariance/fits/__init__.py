"""The fits of one population or of groups, and the hypotheses that they can test."""
