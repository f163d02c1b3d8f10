"""The likelihood of a regression with its coefficients profiled out, for the constrained solver.

A subject's p variables are ``D @ coef`` plus errors with its group's covariance. The subjects of a
cell share that covariance, so they can be rotated: a few combinations carry all of their designs,
and the others leave only a scatter matrix. docs/models/repeated.md has the derivation.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..gaussian import ILL_CONDITIONED, Change, Likelihood, Sample, deviance
from ..linalg import Array, Cholesky, symmetrize, times
from ..sampling import wishart_roots
from ..stacks import cached

# If no subject has this share of the variables, it pays to leave the gaps out of the matrices.
_SPARSE = 0.6


class RegressionSample(NamedTuple):
    """The rotated subjects of each cell, in one or more blocks of equal width.

    Gaps, and the spare places of a block, are zero. In a stack the responses and the scatter have
    a leading axis; so may the design, and the counts of the `moments`.
    """

    moments: Sample  # Of the responses, which are about the least squares residuals.
    cell: Array  # (blocks,), ascending, and with every cell in it
    design: Array  # (blocks, p, width, n)
    responses: Array  # (blocks, p, width)
    scatter: Array  # (cells, p, p), of the combinations that have no design
    restricted: bool

    def with_responses(self, responses: Array, scatter: Array) -> Self:
        """Return the same design with other responses, whose coefficients are about zero."""
        total = scatter + self.by_cell(responses @ responses.mT)
        moments = self.moments._replace(means=np.zeros(total.shape[:-1]), scatter=total)
        return self._replace(moments=moments, responses=responses, scatter=scatter)

    def likelihood(self, means: Array, covariances: Array) -> "ProfiledLikelihood":
        """Return the deviance, with its derivatives. The `means` must be zero."""
        observed = self.moments.observed
        if observed.sum(axis=1).max() < _SPARSE * observed.shape[1]:
            return SparseLikelihood(self, covariances)
        return ProfiledLikelihood(self, means, covariances)

    def at(self, covariances: Array) -> "ProfiledLikelihood":
        """Return the likelihood of covariances (..., k, p, p)."""
        return self.likelihood(np.zeros(covariances.shape[:-1]), covariances)

    @property
    def footprint(self) -> int:
        """About the size of the largest array that one problem needs."""
        return max(math.prod(self.design.shape[-4:]), self.moments.footprint)

    @property
    def used(self) -> Array:
        """Marks the places (blocks, width) that have a design."""
        return np.asarray(self.design.any(axis=(1, 3)))

    def as_wishart(self) -> Sample | None:
        """Return a plain sample of mean zero with the same likelihood, if there is one.

        There is if nothing is missing, and each group has the same predictors for every variable,
        with coefficients of their own. Least squares is then the fit, whatever the covariances.
        """
        sample, ranks = self.moments, np.bincount(self.cell, self.used.sum(axis=1))
        separate = ranks.sum() * sample.shape[1] == self.design.shape[-1]
        if not (sample.complete and separate and (sample.counts > ranks).all()):
            return None
        dof = sample.counts - ranks
        # A sample's own mean, known to be zero, carries one of the degrees of freedom.
        return sample._replace(counts=dof if self.restricted else sample.counts, dof=dof - 1)

    def by_cell(self, matrices: Array) -> Array:
        """Sum matrices (..., blocks, p, p) over each cell."""
        n_cells = len(self.moments.group)
        if len(self.cell) == n_cells:
            return matrices
        return np.asarray(np.add.reduceat(matrices, self.cell.searchsorted(range(n_cells)), -3))

    def by_block(self, matrices: Array) -> Array:
        """Spread matrices (..., cells, p, p) over the blocks, or leave that to broadcasting."""
        return (
            matrices if matrices.shape[-3] in (1, len(self.cell)) else matrices.take(self.cell, -3)
        )

    def _stacked_fields(self) -> list[str]:
        fields = ["responses", "scatter"] if self.responses.ndim > 3 else []
        return [*fields, "design"] if self.design.ndim > 4 else fields

    def take(self, rows: Array) -> Self:
        """Return some samples of a stack. A single sample serves any number of problems."""
        fields = {name: getattr(self, name)[rows] for name in self._stacked_fields()}
        return self._replace(moments=self.moments.take(rows), **fields) if fields else self

    def join(self, others: Sequence[Self]) -> Self:
        """Return the samples of this stack followed by those of the `others`."""
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in (self, *others)])
            for name in self._stacked_fields()
        }
        if not fields:
            return self
        return self._replace(moments=self.moments.join([each.moments for each in others]), **fields)

    def draw(self, generator: np.random.Generator, covariances: Array) -> Self:
        """Draw a sample with zero coefficients for each of the covariances (b, k, p, p)."""
        sample, count = self.moments, len(covariances)
        # The rows of a root of the whole matrix serve any pattern of gaps.
        roots = sample.by_cell(np.linalg.cholesky(covariances), -3) * sample.observed[..., None]
        used = self.used
        normals = generator.standard_normal((count, *self.responses.shape)) * used[:, None]
        dof = sample.counts - np.bincount(self.cell, used.sum(axis=1))
        rest = roots @ wishart_roots(generator, dof, sample.shape[1], (count,))
        return self.with_responses(self.by_block(roots) @ normals, rest @ rest.mT)


def _wide(columns: Array) -> Array:
    """Put the columns (..., blocks, p, width, n) of each block's subjects side by side."""
    return columns.reshape(*columns.shape[:-2], columns.shape[-2] * columns.shape[-1])


def _tall(columns: Array) -> Array:
    """Put the rows of all subjects below each other."""
    *stack, blocks, p, width, n = columns.shape
    return columns.reshape(*stack, blocks * p * width, n)


class ProfiledLikelihood(Likelihood):
    """The deviance at the generalised least squares coefficients; under REML the restricted one."""

    def __init__(self, data: RegressionSample, means: Array, covariances: Array) -> None:
        super().__init__(data.moments, means, covariances)
        self.data = data
        weighted = data.by_block(self.precision) @ _wide(data.design)
        self._weighted_design = weighted.reshape(*weighted.shape[:-1], *data.design.shape[-2:])
        self.normal = Cholesky(_tall(data.design).mT @ _tall(self._weighted_design), strict=False)

    @property
    def _normal_inflation(self) -> Array:
        return self.normal.inflation if self.data.design.size else np.ones(1)

    def _regress(self, responses: Array) -> Array:
        right = (_tall(self._weighted_design).mT @ _tall(responses[..., None]))[..., 0]
        return times(self.normal.whitener.mT, times(self.normal.whitener, right))

    def _less_fit(self, coef: Array) -> Array:
        fitted = times(_tall(self.data.design), coef)
        shape = (*fitted.shape[:-1], *self.data.responses.shape[-3:])
        return np.asarray(self.data.responses - fitted.reshape(shape))

    @cached
    def coef(self) -> Array:
        """The coefficients (..., n)."""
        coef = self._regress(self.data.responses)
        if (self._normal_inflation > ILL_CONDITIONED).any():  # A second pass restores the digits.
            coef += self._regress(self._less_fit(coef))
        return coef

    @property
    def inflation(self) -> Array:
        """The largest variance inflation of each problem, in the coefficients too."""
        return np.asarray(np.maximum(super().inflation, self._normal_inflation))

    @property
    def coef_covariance(self) -> Array:
        """Their covariance ``Phi`` (..., n, n); NaN where that of the errors is not definite."""
        logs = self.cholesky.log_determinant.sum(axis=-1) + self.normal.log_determinant
        return np.where(np.isfinite(logs)[..., None, None], self.normal.precision, np.nan)

    @cached
    def residuals(self) -> Array:
        """The responses less their fit, as (..., blocks, p, width)."""
        return self._less_fit(self.coef)

    @cached
    def _residual_scatter(self) -> Array:
        return np.asarray(self.data.scatter + self.data.by_cell(self.residuals @ self.residuals.mT))

    @cached
    def deviances(self) -> Array:
        """The deviance of each problem."""
        total = deviance(self.cholesky, self._residual_scatter, self.sample.counts).sum(axis=-1)
        valid = np.isfinite(total + self.normal.log_determinant)
        if self.data.restricted:
            total = total + self.normal.log_determinant
        return np.where(valid, total, np.inf)

    def _scaled(self, columns: Array) -> Array:
        """Multiply a design by a root of ``Phi``."""
        scaled = _tall(columns) @ self.normal.whitener.mT
        return np.asarray(scaled.reshape(self._weighted_design.shape))

    @cached
    def _leverage(self) -> Array:
        """The covariance of the fitted values, summed over each cell."""
        scaled = _wide(self._scaled(self.data.design))
        return self.data.by_cell(scaled @ scaled.mT)

    @cached
    def spread(self) -> Array:
        """Each cell's scatter of residuals; under REML, plus what the fit has absorbed."""
        if self.data.restricted:
            return np.asarray(self._residual_scatter + self._leverage)
        return self._residual_scatter

    @cached
    def _couplings(self) -> Array:
        """``[H, u]`` for each subject: the precision times the scaled design and the residuals."""
        weighted = self.data.by_block(self.precision) @ self.residuals
        return np.concatenate([self._scaled(self._weighted_design), weighted[..., None]], axis=-1)

    def _coupled(self, covariances: Array, *, designs: bool, residuals: bool) -> Array:
        """Return the part of the Hessian's product that links subjects through the coefficients.

        With ``A`` and ``b`` the sums of ``H' V H`` and ``H' V u``, it is the sum of ``H A H'``
        from the `designs`, and of ``H b u' + u b' H'`` from the `residuals`.
        """
        data, both = self.data, self._couplings
        moved = data.by_block(self.sample.by_cell(covariances, -3)) @ _wide(both)
        sums = _tall(both).mT @ _tall(moved.reshape(both.shape))
        sums[..., -1, -1] = 0.0
        if not designs:
            sums[..., :-1, :-1] = 0.0
        if not residuals:
            sums[..., -1, :] = sums[..., :, -1] = 0.0
        products = _wide((_tall(both) @ sums).reshape(both.shape)) @ _wide(both).mT
        return self.sample.by_group(data.by_cell(products), -3)

    def information(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change of the covariances by the expected Hessian."""
        shift, product = super().information(means, covariances)
        if not self.data.restricted:
            return shift, product
        stretch = self.precision @ self.sample.by_cell(covariances, -3)
        absorbed = self.sample.by_group(stretch @ self._weighted_leverage, -3)
        coupled = self._coupled(covariances, designs=True, residuals=False)
        return shift, product - 2 * symmetrize(absorbed) + coupled

    @cached
    def _weighted_leverage(self) -> Array:
        return np.asarray(self.precision @ self._leverage @ self.precision)

    def hessian(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change by the observed Hessian. Only the result's symmetric part counts."""
        shift, product = super().hessian(means, covariances)
        coupled = self._coupled(covariances, designs=self.data.restricted, residuals=True)
        return shift, product - coupled


class SparseLikelihood(ProfiledLikelihood):
    """The same for subjects who each have a few of many variables, as with irregular times.

    Inside, every cell is a group of its own, with its observed variables first and few others.
    """

    shared = ("_entries",)

    def __init__(self, data: RegressionSample, covariances: Array) -> None:
        sample, (k, p) = data.moments, data.moments.shape
        kept = np.argsort(~sample.observed, axis=1, kind="stable")
        kept = kept[:, : sample.observed.sum(axis=1).max()]
        cells, blocks = np.arange(len(kept)), np.arange(len(data.cell))[:, None]
        pairs = kept[:, :, None], kept[:, None, :]
        self._shape = k, p, p
        self._entries = np.ravel_multi_index((sample.group[:, None, None], *pairs), self._shape)
        scatter = data.scatter[..., cells[:, None, None], *pairs]
        observed = np.take_along_axis(sample.observed, kept, axis=1)
        narrow = data._replace(
            moments=sample._replace(group=cells, observed=observed),
            design=data.design[..., blocks, kept[data.cell], :, :],
        ).with_responses(data.responses[..., blocks, kept[data.cell], :], scatter)
        own = self._gathered(covariances)
        super().__init__(narrow, np.zeros(own.shape[:-1]), own)

    def _gathered(self, matrices: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-3], -1)[..., self._entries]

    def _scattered(self, matrices: Array, with_means: bool) -> Change:
        """Add the cells' matrices into those of their groups. The means have no effect."""
        flat, size = matrices.reshape(-1, self._entries.size), math.prod(self._shape)
        slots = self._entries.ravel() + size * np.arange(len(flat))[:, None]
        sums = np.bincount(slots.ravel(), flat.ravel(), size * len(flat))
        sums = sums.reshape(*matrices.shape[:-3], *self._shape)
        return np.zeros(sums.shape[:-1]) if with_means else None, sums

    def gradient(self) -> Change:
        """Return the gradient."""
        return self._scattered(super().gradient()[1], with_means=True)

    def information(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change of the covariances by the expected Hessian."""
        product = super().information(None, self._gathered(covariances))[1]
        return self._scattered(product, means is not None)

    def hessian(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change by the observed Hessian. Only the result's symmetric part counts."""
        product = super().hessian(None, self._gathered(covariances))[1]
        return self._scattered(product, means is not None)
