"""Covariance matrices that obey a hypothesis, in the style of scikit-learn."""

from . import constraints, datasets, plot
from ._compare import compare
from ._constrained import ConstrainedCovariance
from ._discriminant import StructuredDiscriminantAnalysis
from ._exchangeable import ExchangeableGLM
from ._inference.result import TestResult
from ._inference.summary import Summary
from ._input.moments import Moments
from ._isotonic import lowner_isotonic
from ._lowner import LownerOrderedREML
from ._multigroup import MultiGroupCovariance
from ._ordered import OrderedCovariance
from ._proportional import ProportionalCovariance
from ._shrinkage import StructuredShrinkage

__version__ = "0.1.0"

__all__ = [
    "ConstrainedCovariance",
    "ExchangeableGLM",
    "LownerOrderedREML",
    "Moments",
    "MultiGroupCovariance",
    "OrderedCovariance",
    "ProportionalCovariance",
    "StructuredDiscriminantAnalysis",
    "StructuredShrinkage",
    "Summary",
    "TestResult",
    "compare",
    "constraints",
    "datasets",
    "lowner_isotonic",
    "plot",
]
