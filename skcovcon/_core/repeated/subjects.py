"""Subjects one by one, for what their reduction cannot give: predictions and robust inference."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg import Array, Cholesky
from ..reduction import combine_codes, level_sums
from ..sampling import match_covariance
from .likelihood import RegressionSample


class Subjects(NamedTuple):
    """Long rows with their design, and each subject's residuals as one wide row."""

    subject: Array  # (rows,)
    time: Array  # (rows,)
    design: Array  # (rows, r), with the intercept
    group: Array  # (subjects,)
    residuals: Array  # (subjects, times * q), NaN at a gap

    def cells(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each group and pattern of gaps that occurs, with its members."""
        observed = ~np.isnan(self.residuals)
        cells, examples = combine_codes([self.group, *np.packbits(observed, axis=1).T])
        members = np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1])
        for example, own in zip(examples, members, strict=True):
            yield int(self.group[example]), observed[example], own

    def weighted(self, covariances: Array) -> Array:
        """Multiply the residuals by the inverse of their covariance, leaving zero at the gaps."""
        weighted = np.zeros_like(self.residuals)
        for group, observed, members in self.cells():
            precision = Cholesky(covariances[group][np.ix_(observed, observed)]).precision
            own = np.ix_(members, observed)
            weighted[own] = self.residuals[own] @ precision
        return weighted

    def deviance(self, covariances: Array) -> float:
        """Return minus twice the log-likelihood of the residuals, without ``log(2 pi)``."""
        total = 0.0
        for group, observed, members in self.cells():
            cholesky = Cholesky(covariances[group][np.ix_(observed, observed)])
            whitened = self.residuals[np.ix_(members, observed)] @ cholesky.whitener.T
            total += len(members) * float(cholesky.log_determinant) + (whitened**2).sum()
        return total

    def expected_errors(self, covariances: Array) -> Array:
        """Return the mean of every variable's error (subjects, p), given the observed ones."""
        errors = self.weighted(covariances)
        for group, covariance in enumerate(covariances):
            errors[self.group == group] = errors[self.group == group] @ covariance
        return errors

    def scores(self, covariances: Array, loadings: Array) -> Array:
        """Return each subject's gradient (subjects, n) of the log-likelihood in the coefficients.

        The `loadings` (q, r, n) turn the design into that of those coefficients.
        """
        count = len(self.group)
        weighted = self.weighted(covariances).reshape(count, -1, len(loadings))
        sums = (
            level_sums(self.subject, self.design, weights, count) @ own
            for weights, own in zip(weighted[self.subject, self.time].T, loadings, strict=True)
        )
        return np.asarray(sum(sums))


class SubjectResampler:
    """Draws whole subjects within their groups, after moving their errors to a null covariance."""

    def __init__(
        self, subjects: Subjects, like: RegressionSample, loadings: Array, free: Array, null: Array
    ) -> None:
        """The subjects' residuals are those of a fit with the `free` covariances."""
        (count, p), (q, _, n) = subjects.residuals.shape, loadings.shape
        design = np.zeros((count, p // q, q, n))
        design[subjects.subject, subjects.time] = np.einsum(
            "ir,qrn->iqn", subjects.design, loadings
        )
        design = design.reshape(count, p, n) * ~np.isnan(subjects.residuals)[..., None]
        cells = list(subjects.cells())
        width = -(-count // len(cells))
        # Each cell's members fill blocks of this width; the spare places are marked -1.
        places = [np.append(own, [-1] * (-len(own) % width)).astype(int) for *_, own in cells]
        self._places = np.concatenate(places).reshape(-1, width)
        self._group, errors = subjects.group, np.zeros((count, p))
        for group, observed, members in cells:
            source, target = (each[group][np.ix_(observed, observed)] for each in (free, null))
            own = np.ix_(members, observed)
            errors[own] = match_covariance(subjects.residuals[own], source, target)
        moments = like.moments._replace(
            group=np.array([each[0] for each in cells]),
            observed=np.array([each[1] for each in cells]),
        )
        self.like = RegressionSample(
            moments,
            np.repeat(np.arange(len(cells)), [len(each) // width for each in places]),
            design[self._places].swapaxes(1, 2).copy(),
            errors[self._places].swapaxes(1, 2).copy(),
            np.zeros((len(cells), p, p)),
            like.restricted,
        )

    def draw(self, generator: np.random.Generator, count: int) -> RegressionSample:
        """Return a stack of samples, in which a subject drawn m times is scaled by root m."""
        like, repeats = self.like, np.zeros((count, len(self._group) + 1))
        for group in np.unique(self._group):
            members = np.flatnonzero(self._group == group)
            shares = np.full(len(members), 1 / len(members))
            repeats[:, members] = generator.multinomial(len(members), shares, count)
        repeats = repeats[:, self._places]
        counts = like.by_cell(repeats.sum(axis=-1)[..., None, None])[..., 0, 0]
        counts = counts[0] if like.moments.complete else counts
        scales = np.sqrt(repeats)[:, :, None, :]
        stack = like._replace(
            moments=like.moments._replace(counts=counts, dof=counts),
            design=like.design * scales[..., None],
        )
        scatter = np.zeros((count, *like.scatter.shape))
        return stack.with_responses(like.responses * scales, scatter)
