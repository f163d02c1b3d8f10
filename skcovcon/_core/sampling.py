"""Random draws of sufficient statistics, which cost the same for any number of rows."""

import numpy as np

from .gaussian import Sample
from .linalg import (
    Array,
    diagonal_matrix,
    from_spectrum,
    generalized_inverse,
    is_negligible,
    square_root,
    times,
)

# Rows are resampled in blocks of about this many numbers.
_BLOCK = 500_000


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
    """Draw samples with the sizes and gaps of `like`, at (..., k, p) and (..., k, p, p)."""
    batch, p = means.shape[:-2], means.shape[-1]
    lower = np.linalg.cholesky(covariances).take(like.group, -3) * like.observed[..., None]
    noise = times(lower, generator.standard_normal((*batch, *like.observed.shape)))
    roots = lower @ wishart_roots(generator, like.dof, p, batch)
    return like._replace(
        means=means.take(like.group, -2) * like.observed + noise / np.sqrt(like.counts)[:, None],
        scatter=roots @ roots.mT,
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


class RowResampler:
    """Draws from rows that are moved from the `free` means and covariances to the `null` ones.

    `like` is the rows' sample, and each of its groups is resampled on its own.
    """

    def __init__(
        self,
        values: Array,
        groups: Array,
        weights: Array,
        like: Sample,
        free: tuple[Array, Array],
        null: tuple[Array, Array],
    ) -> None:
        self.like, self._centers = like, null[0][like.group] * like.observed
        present = ~np.isnan(values)
        self._weights, self._deviations = [], []
        for group, observed in zip(like.group, like.observed, strict=True):
            members = (groups == group) & (present == observed).all(axis=1)
            source, target = (each[1][group][np.ix_(observed, observed)] for each in (free, null))
            deviations = values[members][:, observed] - free[0][group, observed]
            moved = np.zeros((len(deviations), len(observed)))
            moved[:, observed] = match_covariance(deviations, source, target)
            self._weights.append(weights[members])
            self._deviations.append(moved)

    def draw(self, generator: np.random.Generator, count: int) -> Sample:
        """Return a stack of samples. With gaps, their cells have counts of their own."""
        like, (k, p) = self.like, self.like.shape
        counts = np.zeros((count, len(like.group)), dtype=int)
        for group in range(k):
            shares = like.counts[like.group == group]
            drawn = generator.multinomial(round(shares.sum()), shares / shares.sum(), count)
            counts[:, like.group == group] = drawn
        means, scatter = np.zeros((*counts.shape, p)), np.zeros((*counts.shape, p, p))
        for cell, (weights, rows) in enumerate(zip(self._weights, self._deviations, strict=True)):
            step = max(_BLOCK // rows.size, 1)
            for some in (slice(first, first + step) for first in range(0, count, step)):
                repeats = generator.multinomial(counts[some, cell], weights / weights.sum())
                means[some, cell] = repeats @ rows / np.maximum(counts[some, cell, None], 1)
                centered = (rows - means[some, cell, None]) * np.sqrt(repeats)[..., None]
                scatter[some, cell] = centered.mT @ centered
        sizes = np.asarray(counts[0] if like.complete else counts, dtype=float)
        return like._replace(
            counts=sizes, dof=np.maximum(sizes - 1, 0), means=self._centers + means, scatter=scatter
        )
