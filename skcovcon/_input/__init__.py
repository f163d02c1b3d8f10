"""Frames, labels and designs to float arrays and integer codes; every message about bad data."""
