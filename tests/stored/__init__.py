"""Pickles that later versions must open, each with what its own version computed from it."""

import gzip
import pickle
import warnings
from pathlib import Path

from sklearn.exceptions import InconsistentVersionWarning

FOLDER = Path(__file__).parent


def unpickle(payload):
    """Open bytes, which any supported version of scikit-learn may have written."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads(payload)


def read(file):
    return unpickle(gzip.decompress(file.read_bytes()))
