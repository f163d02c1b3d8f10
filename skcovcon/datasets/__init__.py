"""The summary statistics that the papers print, and seeded generators for each model."""

from ._generators import (
    make_covariance_graph,
    make_exchangeable,
    make_proportional,
    make_stationary,
    make_trial,
    make_variance_components,
)
from ._papers import (
    load_bioequivalence,
    load_electricity,
    load_height_weight,
    load_patient_care,
    load_yeast,
)

__all__ = [
    "load_bioequivalence",
    "load_electricity",
    "load_height_weight",
    "load_patient_care",
    "load_yeast",
    "make_covariance_graph",
    "make_exchangeable",
    "make_proportional",
    "make_stationary",
    "make_trial",
    "make_variance_components",
]
