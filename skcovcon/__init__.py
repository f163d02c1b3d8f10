"""Covariance matrices that obey a hypothesis, in the style of scikit-learn."""

from . import _stored, constraints, datasets, plot
from ._compare import compare
from ._covariance.constrained import ConstrainedCovariance
from ._covariance.discriminant import StructuredDiscriminantAnalysis
from ._covariance.isotonic import lowner_isotonic
from ._covariance.multigroup import MultiGroupCovariance
from ._covariance.ordered import OrderedCovariance
from ._covariance.proportional import ProportionalCovariance
from ._covariance.shrinkage import StructuredShrinkage
from ._hierarchy import flury_hierarchy
from ._inference.result import TestResult
from ._inference.summary import Summary
from ._input.designs.pedigree import Pedigree
from ._input.moments import Moments
from ._regression.components.estimator import LownerOrderedREML
from ._regression.exchangeable.estimator import ExchangeableGLM
from ._regression.repeated.estimator import RepeatedMeasuresGLM

__version__ = "0.1.0"

__all__ = [
    "ConstrainedCovariance",
    "ExchangeableGLM",
    "LownerOrderedREML",
    "Moments",
    "MultiGroupCovariance",
    "OrderedCovariance",
    "Pedigree",
    "ProportionalCovariance",
    "RepeatedMeasuresGLM",
    "StructuredDiscriminantAnalysis",
    "StructuredShrinkage",
    "Summary",
    "TestResult",
    "compare",
    "constraints",
    "datasets",
    "flury_hierarchy",
    "lowner_isotonic",
    "plot",
]

_stored.publish(__name__)
_stored.publish(constraints.__name__)
_stored.publish(plot.__name__)
