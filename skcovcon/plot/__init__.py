"""Pictures of fitted models, in scikit-learn's Display style. Drawing needs matplotlib.

Make a display with ``from_estimator``; its ``plot`` draws it again, on any axes.
"""

from ._components import EffectsDisplay, VarianceShareDisplay
from ._covariances import CorrelationDisplay, EllipseDisplay
from ._means import MarginalMeansDisplay
from ._tests import NullDistributionDisplay

__all__ = [
    "CorrelationDisplay",
    "EffectsDisplay",
    "EllipseDisplay",
    "MarginalMeansDisplay",
    "NullDistributionDisplay",
    "VarianceShareDisplay",
]
