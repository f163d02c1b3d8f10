"""Random draws of sufficient statistics, which cost the same for any number of rows."""

import numpy as np

from .gaussian import Sample
from .linalg import (
    Array,
    diagonal_matrix,
    from_spectrum,
    generalized_inverse,
    is_negligible,
    outer,
    square_root,
    times,
)


def wishart_roots(
    generator: np.random.Generator, dof: Array, p: int, batch: tuple[int, ...] = ()
) -> Array:
    """Draw ``A`` (*batch, k, p, p) such that ``A @ A.T`` is Wishart with identity scale.

    This is Bartlett's decomposition, cut short where there are fewer than `p` degrees
    of freedom.
    """
    remaining = dof[:, None] - np.arange(p)
    shape = (*batch, len(dof), p)
    squares = generator.chisquare(np.where(remaining > 0, remaining, 1.0), shape)
    roots = np.tril(generator.standard_normal((*shape, p)), -1) + diagonal_matrix(np.sqrt(squares))
    return np.asarray(roots * (remaining > 0)[:, None, :])


def draw_scatter(
    generator: np.random.Generator, covariances: Array, dof: Array, batch: tuple[int, ...] = ()
) -> Array:
    """Draw Wishart matrices (*batch, k, p, p)."""
    roots = wishart_roots(generator, dof, covariances.shape[-1], batch)
    roots = np.linalg.cholesky(covariances) @ roots
    return np.asarray(roots @ roots.mT)


def draw_sample(
    generator: np.random.Generator, like: Sample, means: Array, covariances: Array
) -> Sample:
    """Draw a sample with the sizes and the gaps of `like`."""
    covariances = covariances[like.group]
    noise = times(np.linalg.cholesky(covariances), generator.standard_normal(like.means.shape))
    return like._replace(
        means=(means[like.group] + noise / np.sqrt(like.counts)[:, None]) * like.observed,
        scatter=draw_scatter(generator, covariances, like.dof) * outer(like.observed),
    )


def match_covariance(deviations: Array, source: Array, target: Array) -> Array:
    """Map rows with covariance `source` to rows with covariance `target`.

    Of all such linear maps this one moves the rows least, in a way that does not depend
    on their units. A singular `target` keeps only the rows' part in its range.
    """
    root = square_root(target)
    inverse = root.T @ generalized_inverse(target)
    values, vectors = np.linalg.eigh(inverse @ source @ inverse.T)
    shrink = from_spectrum(np.where(is_negligible(values), np.inf, values) ** -0.5, vectors)
    return np.asarray(deviations @ (root @ shrink @ inverse).T)
