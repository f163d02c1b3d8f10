"""Simulated rows from each model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.linalg import Array, square_root
from .._input.designs.terms import RESIDUAL
from .._input.moments import read_covariance


def _draw(generator: np.random.Generator, n: int, covariance: ArrayLike, name: str) -> Array:
    root = square_root(read_covariance(covariance, name)[0])
    return np.asarray(generator.standard_normal((n, len(root))) @ root.T)


def _frame(values: Array, prefix: str) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix(prefix)


def _autoregressive(p: int, coefficient: float) -> Array:
    return np.asarray(float(coefficient) ** np.abs(np.subtract.outer(np.arange(p), np.arange(p))))


def make_stationary(
    n_samples: int = 100, *, n_features: int = 6, coefficient: float = 0.6, random_state: Any = 0
) -> pd.DataFrame:
    """Simulate repeated measures with an AR(1) covariance, for `ConstrainedCovariance`.

    Parameters
    ----------
    n_samples : int, default=100
        The number of rows.
    n_features : int, default=6
        The number of times, p.
    coefficient : float, default=0.6
        The correlation of neighbouring times; the variances are 1.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    DataFrame of shape (n_samples, p)
        The rows.

    Examples
    --------
    >>> from skcovcon.datasets import make_stationary
    >>> make_stationary(50, n_features=4).shape
    (50, 4)
    """
    covariance = _autoregressive(n_features, coefficient)
    return _frame(
        _draw(np.random.default_rng(random_state), n_samples, covariance, "The AR(1) matrix"), "t"
    )


def make_covariance_graph(
    n_samples: int = 200, *, n_features: int = 10, density: float = 0.3, random_state: Any = 0
) -> tuple[pd.DataFrame, Array]:
    """Simulate rows whose covariance has zeros, for `ConstrainedCovariance`.

    Parameters
    ----------
    n_samples : int, default=200
        The number of rows.
    n_features : int, default=10
        The number of variables, p.
    density : float, default=0.3
        The chance that a pair is correlated.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    X : DataFrame of shape (n_samples, p)
        The rows.
    zeros : boolean ndarray of shape (p, p)
        True at the zeros, as `Zeros` takes it.

    Examples
    --------
    >>> from skcovcon.datasets import make_covariance_graph
    >>> X, zeros = make_covariance_graph(n_features=5)
    >>> X.shape, zeros.shape
    ((200, 5), (5, 5))
    """
    generator, shape = np.random.default_rng(random_state), (n_features, n_features)
    links = np.triu(generator.uniform(-1, 1, shape) * (generator.random(shape) < density), 1)
    links += links.T
    covariance = links + (0.5 - np.linalg.eigvalsh(links)[0]) * np.eye(n_features)
    return _frame(_draw(generator, n_samples, covariance, "The graph"), "x"), covariance == 0


def make_proportional(
    n_samples: int | Sequence[int] = 50,
    *,
    scales: Sequence[float] = (1.0, 2.0, 4.0),
    n_features: int = 3,
    random_state: Any = 0,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate groups with proportional covariances, for the three group estimators.

    Parameters
    ----------
    n_samples : int or list of int, default=50
        The number of rows in each group.
    scales : list of float, default=(1, 2, 4)
        Each group's multiple of a common AR(1) covariance. Group g has mean g.
    n_features : int, default=3
        The number of variables, p.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    X : DataFrame of shape (n, p)
        The rows.
    y : Series of shape (n,)
        Their groups, numbered from 0.

    Examples
    --------
    >>> from skcovcon.datasets import make_proportional
    >>> X, y = make_proportional([10, 20], scales=(1, 3))
    >>> X.shape
    (30, 3)
    """
    if min(scales) <= 0:
        raise ValueError(f"scales must be positive, not {scales!r}.")
    groups = np.repeat(np.arange(len(scales)), n_samples)
    rows = _draw(
        np.random.default_rng(random_state), len(groups), _autoregressive(n_features, 0.5), ""
    )
    return _frame(rows * np.sqrt(scales)[groups, None] + groups[:, None], "x"), pd.Series(
        groups, name="group"
    )


def make_variance_components(
    components: Mapping[str, ArrayLike] | None = None,
    *,
    levels: Mapping[str, int] | None = None,
    n_replicates: int = 3,
    random_state: Any = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a balanced design, for `LownerOrderedREML`.

    Parameters
    ----------
    components : dict of str to array-like of shape (p, p), default=None
        The covariance of each term and of "residual". Terms "a" and "a:b" make b nested in
        a, and terms "a" and "b" cross them. The default is such a nesting with p = 2.
    levels : dict of str to int, default=None
        The number of levels of each factor; by default 12 of "a" and 4 of "b".
    n_replicates : int, default=3
        The number of rows at each combination of levels.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    X : DataFrame of shape (n, p)
        The responses.
    y : DataFrame of shape (n, n_factors)
        The design.

    Examples
    --------
    >>> from skcovcon.datasets import make_variance_components
    >>> X, y = make_variance_components()
    >>> X.shape, list(y)
    ((144, 2), ['a', 'b'])
    """
    levels = levels or {"a": 12, "b": 4}
    nesting = np.array([[[2, 1], [1, 1]], [[1, 0], [0, 0.5]], [[1, 0], [0, 1]]])
    components = components or dict(zip(["a", "a:b", RESIDUAL], nesting, strict=True))
    named = {name for term in components if term != RESIDUAL for name in term.split(":")}
    if RESIDUAL not in components or not named <= set(levels):
        raise ValueError(
            f"components needs {RESIDUAL!r}, and terms made of the factors {list(levels)}."
        )
    generator = np.random.default_rng(random_state)
    grid = np.indices([*levels.values(), n_replicates]).reshape(len(levels) + 1, -1)
    design = pd.DataFrame(dict(zip(levels, grid, strict=False)))
    effects = []
    for term, covariance in components.items():
        at = design.index if term == RESIDUAL else design.groupby(term.split(":")).ngroup()
        effects.append(_draw(generator, at.max() + 1, covariance, f"The component {term!r}")[at])
    return _frame(np.sum(effects, axis=0), "y"), design


def make_exchangeable(
    n_clusters: int = 40,
    *,
    cluster_size: int | Sequence[int] = 4,
    coef: ArrayLike = ((1.0, 0.0), (0.5, -0.5)),
    correlation: float = 0.5,
    random_state: Any = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a regression with block-exchangeable errors, for `ExchangeableGLM`.

    Parameters
    ----------
    n_clusters : int, default=40
        The number of clusters.
    cluster_size : int or list of int, default=4
        The number of rows in each.
    coef : array-like of shape (q, r), default=((1, 0), (0.5, -0.5))
        The slopes. The predictors vary both between and within clusters.
    correlation : float, default=0.5
        The cross-covariance as a multiple of a row's covariance. It may be negative.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    X : DataFrame of shape (n, 1 + r)
        The column "cluster", and the predictors.
    y : DataFrame of shape (n, q)
        The responses.

    Examples
    --------
    >>> from skcovcon.datasets import make_exchangeable
    >>> X, y = make_exchangeable(10, cluster_size=2)
    >>> list(X), y.shape
    (['cluster', 'x0', 'x1'], (20, 2))
    """
    generator, slopes = (
        np.random.default_rng(random_state),
        np.atleast_2d(np.asarray(coef, dtype=float)),
    )
    clusters = np.repeat(np.arange(n_clusters), cluster_size)
    sizes = np.bincount(clusters)[clusters, None]
    between, within = 1 + (sizes - 1) * correlation, 1 - correlation
    if between.min() <= 0 or within <= 0:
        raise ValueError(
            f"correlation must lie between -1 / (cluster_size - 1) and 1, not {correlation}."
        )
    q, r = slopes.shape
    predictors = (
        generator.standard_normal((len(clusters), r))
        + generator.standard_normal((n_clusters, r))[clusters]
    )
    noise = _draw(generator, len(clusters), _autoregressive(q, 0.4), "")
    means = pd.DataFrame(noise).groupby(clusters).transform("mean").to_numpy()
    errors = np.sqrt(between) * means + np.sqrt(within) * (noise - means)
    X = _frame(predictors, "x")
    X.insert(0, "cluster", clusters)
    return X, _frame(predictors @ slopes.T + errors, "y")


def make_trial(
    n_subjects: int = 60,
    *,
    n_visits: int = 4,
    effect: float = 1.0,
    correlation: float = 0.6,
    dropout: float = 0.3,
    random_state: Any = 0,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate a trial of two arms with dropout, for `RepeatedMeasuresGLM`.

    The errors are a first-order autoregression of variance 1. A subject whose last response
    was low is likelier to drop out, so the visits are missing at random, but not completely so.

    Parameters
    ----------
    n_subjects : int, default=60
        The number of subjects, half in each arm.
    n_visits : int, default=4
        The number of weekly visits.
    effect : float, default=1.0
        The effect of treatment at the last visit. It grows in proportion to the week.
    correlation : float, default=0.6
        That of the errors at successive visits.
    dropout : float, default=0.3
        The share of the subjects who are gone by the last visit.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    X : DataFrame of shape (n, 4)
        The columns "id", "arm", "base" (a covariate of slope 0.5) and "week".
    y : Series of shape (n,)
        The response.

    Examples
    --------
    >>> from skcovcon.datasets import make_trial
    >>> X, y = make_trial(10, n_visits=3, dropout=0.4)
    >>> X["week"].value_counts().to_dict()
    {1: 10, 2: 8, 3: 6}
    """
    if not (abs(correlation) < 1 and 0 <= dropout < 1):
        raise ValueError("correlation must lie between -1 and 1, and dropout in [0, 1).")
    generator, weeks = np.random.default_rng(random_state), np.arange(1, n_visits + 1)
    treated, base = np.arange(n_subjects) % 2 == 1, generator.standard_normal(n_subjects)
    values = _draw(generator, n_subjects, _autoregressive(n_visits, correlation), "")
    values = values + 0.5 * base[:, None] + np.outer(treated, effect * weeks / n_visits)
    present = np.ones(values.shape, dtype=bool)
    for visit in range(1, n_visits):
        morale = values[:, visit - 1] + generator.standard_normal(n_subjects)
        order = np.argsort(np.where(present[:, visit - 1], morale, -np.inf))
        present[order[: round(n_subjects * dropout * visit / (n_visits - 1))], visit:] = False
    subject, visit_of_row = np.nonzero(present)
    arm = np.where(treated[subject], "treated", "control")
    X = pd.DataFrame(
        {"id": subject, "arm": arm, "base": base[subject], "week": weeks[visit_of_row]}
    )
    return X, pd.Series(values[present], name="response")
