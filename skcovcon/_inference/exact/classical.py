"""The exact test of one constrained model within another, under its classical name."""

from typing import NamedTuple

import numpy as np

from ..._core.constrained.model import Model
from ..._core.gaussian import Sample
from ..._core.linalg import Array, correlation, diagonal, outer, standard_deviations
from ..calibration import KnownLaw
from .flat import TOLERANCE, Coordinates, Flat, flatten
from .gamma import GammaLaw, Residuals
from .graphs import graph_regressions, has_precision_zeros
from .recursive import regressions


class _Side(NamedTuple):
    """What is known of the null, or of the alternative, for naming their test."""

    n_means: int
    n_covariances: int
    typical: Array  # (k, p, p), generic covariances of the model
    residuals: Residuals

    @property
    def shared(self) -> bool:
        """Whether all groups have one covariance."""
        return _agree(self.typical, self.typical[:1])


def exact_law(
    null: Model, alternative: Model, sample: Sample, point: Array, statistic: float
) -> KnownLaw | str:
    """Return the law of the likelihood ratio, or why none is known. `point` is the null's fit."""
    if not sample.complete:
        return "missing values leave the likelihood ratio no known law"
    if has_precision_zeros(null) or has_precision_zeros(alternative):
        smaller, larger = (graph_regressions(each, sample) for each in (null, alternative))
        if smaller is not None and larger is not None and larger.dof.min() > 0:
            law = GammaLaw(smaller, larger)
            return KnownLaw(law.tail(statistic), "chordal graphs, a product of betas", law.draw)
    flats = flatten((null, alternative), point, sample.counts)
    if flats is None:
        return (
            "the constraints are curved, or fix a variance or a nonzero covariance, or are "
            "equations in too many variables to examine"
        )
    smaller = regressions(flats[0], sample, within=flats[1])
    larger = None if smaller is None else regressions(flats[1], sample)
    if smaller is None or larger is None:
        return "the likelihood ratio of these two models has no known law"
    if min(smaller.dof.min(), larger.dof.min()) <= 0:
        return "there are too few rows"
    sides = _side(flats[0], smaller, flats[2]), _side(flats[1], larger, flats[2])
    law = GammaLaw(smaller, larger)
    return KnownLaw(law.tail(statistic), _name(*sides, sample, statistic), law.draw)


def _side(model: Flat, residuals: Residuals, coordinates: Coordinates) -> _Side:
    typical = coordinates.typical(model.covariances)
    return _Side(model.means.dimension, model.covariances.dimension, typical, residuals)


def _agree(covariances: Array, others: Array) -> bool:
    units = outer(standard_deviations(covariances))
    return bool((np.abs(covariances - others) <= TOLERANCE * units).all())


def _name(null: _Side, alternative: _Side, sample: Sample, statistic: float) -> str:
    """Name the test, and convert the likelihood ratio to the statistic that tables give."""
    (k, p), weights = sample.shape, sample.weights
    full = p * (p + 1) // 2
    same_means = null.n_means == alternative.n_means
    if (
        k > 1
        and null.shared
        and (null.n_covariances, alternative.n_covariances) == (full, k * full)
    ):
        if not same_means:
            return "Wilks' test that the groups have one distribution"
        return _equal_covariances(sample, statistic, null.n_means > 0)
    if not alternative.shared:
        return "a product of ratios of determinants, one for each group"
    ratio = np.exp(-statistic / weights.sum())
    if null.n_covariances == alternative.n_covariances == full:
        return _equal_means(null, alternative, ratio)
    name = "the ratio of determinants"
    if alternative.n_covariances == full and same_means:
        name = _pattern(null, weights.sum()) or name
    return f"{name} = {ratio:.5g}"


def _equal_covariances(sample: Sample, statistic: float, fitted_means: bool) -> str:
    name = "Bartlett's test of equal variances, M" if sample.shape[1] == 1 else "Box's M"
    if sample.restricted or not fitted_means:
        return f"{name} = {statistic:.5g}"
    if np.ptp(sample.counts) == np.ptp(sample.dof) == 0:
        return f"{name} = {statistic * sample.dof[0] / sample.counts[0]:.5g}"
    return f"{name} = {statistic:.5g}, with weights n; method='reml' has the classical n - 1"


def _equal_means(null: _Side, alternative: _Side, ratio: float) -> str:
    name = f"MANOVA, Wilks' lambda = {ratio:.5g}"
    gained = np.sort(null.residuals.dof) - np.sort(alternative.residuals.dof)
    if gained.max() == 1 and ratio > 0:
        return f"{name}, Hotelling's T2 = {alternative.residuals.dof.max() * (1 / ratio - 1):.5g}"
    return name


def _pattern(null: _Side, weight: float) -> str | None:
    """Name the test of a pattern against an unrestricted covariance, and its statistic."""
    typical, size = null.typical[0], null.n_covariances
    p, pooled = len(typical), round(null.residuals.weights.max() / weight)
    if pooled > 1 and size == (p * (p + 1) - pooled * (pooled + 1)) // 2 + 1:
        if pooled == p:
            return "sphericity of the variables (Mauchly's test of contrasts is 'huynh_feldt'), W"
        return f"Mauchly's test of sphericity in {pooled} of the {p} dimensions, W"
    if size >= np.count_nonzero(np.abs(np.triu(correlation(typical))) > TOLERANCE):
        if size == p:
            return "Bartlett's test of independence, the correlations' determinant"
        return "independence of sets, Wilks' lambda"
    if _agree(typical, np.roll(typical, 1, axis=(0, 1))):
        if size == 2 and np.ptp(typical[0, 1:]) <= TOLERANCE * typical[0, 0]:
            return "Wilks' test of compound symmetry, Lvc"
        if size == p // 2 + 1:
            return "Olkin and Press's test of circular symmetry, lambda"
    variances = np.sort(diagonal(typical))
    block = 1 + np.count_nonzero(np.diff(variances) > TOLERANCE * variances[1:])
    if 1 < block < p and size == block * (block + 1) and max(p // block - 1, 1) == pooled:
        return "Votaw's test of block compound symmetry, lambda"
    return None
