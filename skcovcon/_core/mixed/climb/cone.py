"""Variance components as the optimiser moves them, on or off the semidefinite boundary.

Each component is written in its own eigenbasis. A bounded one moves as ``(D + T) @ (D + T).T``,
with ``D`` its standard deviations in that basis and ``T`` lower triangular. It so stays positive
semidefinite, and a maximum of low rank is an ordinary one, which Newton's method reaches
quadratically. The derivation is under "The cone" in docs/models/components.md.
"""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from ...linalg import (
    EPSILON,
    Array,
    Cholesky,
    correlation,
    diagonal,
    diagonal_matrix,
    from_spectrum,
    generic,
    lower_factors,
    outer,
    symmetrize,
    times,
)
from ...outcome import MAX_ORDER, check_size
from ...stacks import Stacked
from .objective import Objective
from .projection import nearest
from .restriction import SoftRestriction

# An eigenvalue below this many of its standard errors is zero.
_ZERO = 1e-7
# An eigenvalue below this share of its component's largest is a rounding error.
_ROUNDING = 1e-13
# The average information can be singular, so this share of the expected one is added to it.
_RIDGE = 1e-7
# Scaled to a unit diagonal, a singular information has an eigenvalue below this.
_FLAT = 1e-8
# A variance this many times below the residual, on too little data, does not recover.
_COLLAPSING = 1e4
# Past this condition number the deviance has no correct digit.
_SINGULAR = 1e14
# A climb that fails at such a condition number, or takes this many steps there, was heading for
# a singular covariance.
ILL_CONDITIONED, _ILL_STEPS = 1e10, 60
# No gap above this many standard errors is put down to rounding.
_COARSEST_GAP = 1e-3
# A stack with fewer numbers than this costs little more than one problem, so a whole
# Hessian is cheaper than a few products with it.
_TINY = 12_000
# The information learns from this many steps, of a squared length in standard errors below this.
_MEMORY, _SHORT = 5, 0.3
# Keeps the metric of a parameter without any information definite, and its square finite.
_LEAST_METRIC = np.finfo(float).tiny ** 0.25
# Steps inward from the boundary, as shares of Newton's; shorter ones gain less than rounding.
_INWARD_STEPS = 4.0 ** -np.arange(8)


class ConePoint(Stacked):
    """A stack of whitened components, each for one of the objective's `problems`.

    `shifts` (b, m) are added to the violations of a restriction, in the method of multipliers.
    The step from a `previous` point corrects the information along it.
    """

    def __init__(
        self,
        objective: Objective,
        problems: Array,
        whitened: Array,
        shifts: Array | None = None,
        previous: "ConePoint | None" = None,
    ) -> None:
        self.objective, self.problems, self.whitened = objective, problems, whitened
        self.shifts = np.zeros((len(problems), 1)) if shifts is None else shifts
        entries, advice = objective.entries, "Use fewer responses or fewer terms."
        check_size(entries.size, MAX_ORDER, "variance parameters", advice)
        if not np.isfinite(whitened).all():  # Zero components are marked as outside the model.
            whitened = np.where(
                np.isfinite(whitened).all(axis=(1, 2, 3), keepdims=True), whitened, 0.0
            )
        self.eigenvalues, self.basis = entries.spectrum(whitened)
        at = objective.evaluate(problems, whitened, self.basis)
        self.deviance = np.where(np.isfinite(at.deviance), at.deviance + objective.offset, np.inf)
        self.value = np.where(np.isfinite(at.deviance), at.deviance, np.inf)
        self._coef, self._coef_covariance = at.coef, at.coef_covariance
        self._largest_precision = at.largest_precision
        self.condition = np.maximum(at.largest_variance, 1.0) * at.largest_precision
        self._likelihood_gradient = at.traces - at.squares
        traces, self._entry_gradient = (
            self.basis.mT @ np.array([at.traces, self._likelihood_gradient]) @ self.basis
        )
        # About the reciprocal standard error of each eigenvalue.
        sharpness = diagonal(traces) / np.sqrt(objective.n_levels)[:, None]
        self.sharpness = np.where(sharpness > 0, sharpness, 1.0)
        ridge = _RIDGE * entries.pack(outer(self.sharpness))
        self._own_information = at.information
        self._entry_information = at.information + diagonal_matrix(ridge)
        self._secants = np.zeros((len(problems), _MEMORY, 2, *entries.shape))
        self._ill_steps = np.zeros(len(problems), dtype=int)
        if previous is not None:
            self._ill_steps = np.where(self.condition > ILL_CONDITIONED, previous._ill_steps + 1, 0)
            self._correct_information(previous)
        self._unpenalized = self.value, self._entry_gradient, self._entry_information
        if self._penalized:
            self._penalize()

    def _correct_information(self, previous: "ConePoint") -> None:
        """Make the information agree with the last changes of the gradient, as BFGS does."""
        entries, information = self.objective.entries, self._entry_information
        self._secants[:, :-1] = previous._secants[:, 1:]
        self._secants[:, -1, 0] = self.whitened - previous.whitened
        self._secants[:, -1, 1] = self._likelihood_gradient - previous._likelihood_gradient
        basis = self.basis[:, None, None]
        secants = entries.pack(basis.mT @ self._secants @ basis)
        steps, changes = secants[:, :, 0], secants[:, :, 1] * entries.multiplicity
        assumed, found = np.vecdot(steps @ information, steps), np.vecdot(steps, changes)
        # A step must be short enough to show the curvature here, and long enough to beat rounding.
        usable = (assumed < _SHORT) & (assumed > previous.resolution[:, None] ** 2)
        usable &= np.abs(np.log(found / assumed)) < 1
        changes = np.where(usable[..., None], changes / np.sqrt(found)[..., None], 0.0)[..., None]
        steps = np.where(usable[..., None], steps, 0.0)[..., None]
        for at in usable.any(axis=0).nonzero()[0]:
            step, change = steps[:, at], changes[:, at]
            predicted = information @ step
            information -= predicted / (step.mT @ predicted + _LEAST_METRIC) * predicted.mT
            information += change * change.mT

    def under(self, soft: SoftRestriction, shifts: Array) -> Self:
        """Return the same points under another restriction, without a new evaluation."""
        point = copy.copy(self)
        for name in ("gradient", "_multipliers", "_metric", "_rounding", "_hessian"):
            vars(point).pop(name, None)
        point.objective, point.shifts = self.objective.under(soft), shifts
        point.value, point._entry_gradient, point._entry_information = self._unpenalized
        point._penalize()
        return point

    @property
    def _penalized(self) -> bool:
        return self.objective.penalty is not None or self.objective.restriction is not None

    def _penalize(self) -> None:
        entries = self.objective.entries
        residuals, slopes = self._soft_equations(self.components)
        value = self.value + np.vecdot(residuals, residuals)
        self.value = np.where(np.isfinite(value), value, np.inf)
        self._penalty_gradient = 2 * times(slopes.mT, residuals)
        self._entry_gradient = self._entry_gradient + entries.symmetric(
            self._penalty_gradient / entries.multiplicity
        )
        self._entry_information = self._entry_information + 2 * slopes.mT @ slopes

    def _soft_equations(self, components: Array) -> tuple[Array, Array]:
        """Return the residuals (b, m) whose squares add to the deviance, and their slopes."""
        penalty, soft = self.objective.penalty, self.objective.restriction
        directions, residuals, slopes = self.directions, [], []
        if penalty is not None:
            penalty, flat = penalty.take(self.problems), components.reshape(len(components), -1)
            residuals.append(penalty.residuals(flat)[:, None])
            slopes.append(
                penalty.slopes(flat, directions.reshape(*directions.shape[:2], -1))[:, None]
            )
        if soft is not None:
            restriction, units, stiffness = soft
            residuals.append(
                np.sqrt(stiffness) * (restriction.values(components) / units + self.shifts)
            )
            valid = np.isfinite(self.value) & np.isfinite(residuals[-1]).all(axis=1)
            slopes.append(np.zeros((*residuals[-1].shape, directions.shape[1])))
            if valid.any():
                own = restriction.slopes(components[valid], directions[valid])
                slopes[-1][valid] = np.sqrt(stiffness) * own / units[:, None]
        return np.concatenate(residuals, axis=1), np.concatenate(slopes, axis=1) / self.errors[
            :, None
        ]

    @property
    def errors(self) -> Array:
        """About the standard error (b, k) of each entry in the bases."""
        return np.asarray(self.objective.entries.pack(outer(self.sharpness)) ** -0.5)

    @cached_property
    def directions(self) -> Array:
        """Changes (b, k, terms, d, d) of the components, by the `errors` of each entry."""
        entries, basis = self.objective.entries, self.basis[:, None]
        changes = basis @ entries.symmetric(diagonal_matrix(self.errors)) @ basis.mT
        return self.objective.color(changes)

    @property
    def components(self) -> Array:
        """The components in the data's units."""
        return self.objective.color(self.whitened)

    @property
    def coef(self) -> Array:
        """The coefficients (b, n_fixed, p) by generalised least squares."""
        return self.objective.color_coef(self.problems, self._coef)

    @property
    def coef_covariance(self) -> Array:
        """Their covariance (b, n_fixed * p, n_fixed * p)."""
        return self.objective.color_coef_covariance(self._coef_covariance)

    def _change(self, flat: Array) -> Array:
        return np.asarray(self.basis @ self.objective.entries.symmetric(flat) @ self.basis.mT)

    @cached_property
    def _deviations(self) -> Array:
        # The root of a rounding error would be far larger than the tolerance.
        values = self.eigenvalues
        return np.asarray(
            np.sqrt(np.where(values > _ROUNDING * np.abs(values[..., :1]), values, 0.0))
        )

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of each entry, in the bases, with respect to its own parameter."""
        entries = self.objective.entries
        slopes = self._deviations[:, entries.terms, entries.columns] * (2 / entries.multiplicity)
        return np.where(self.objective.bounded[entries.terms], slopes, 1.0)

    @cached_property
    def gradient(self) -> Array:
        """The gradient with respect to the parameters."""
        entries = self.objective.entries
        return np.asarray(self._slopes * entries.multiplicity * entries.pack(self._entry_gradient))

    @cached_property
    def _multipliers(self) -> Array:
        """The bounded terms' gradients in their bases: Lagrange multipliers, at a maximum."""
        return np.asarray(self._entry_gradient * self.objective.bounded[:, None, None])

    def _balanced_multipliers(self) -> tuple[Array, Array]:
        """Return the multipliers' eigenvalues in standard errors, and their directions."""
        scales = np.sqrt(self.sharpness)
        values, vectors = self.objective.entries.spectrum(self._multipliers / outer(scales))
        return values, vectors * scales[..., None]

    @cached_property
    def _metric(self) -> Cholesky:
        entries = self.objective.entries
        metric = self._entry_information * outer(self._slopes)
        if self.objective.bounded.any():
            # The curvature of the factors is twice the multipliers, here made positive.
            values, directions = self._balanced_multipliers()
            curvature = from_spectrum(2 * np.abs(values), directions)
            first, second = entries.same_column
            metric[:, first, second] += curvature[
                :, entries.terms[first], entries.rows[first], entries.rows[second]
            ]
        padding = _ROUNDING * diagonal(metric) + _LEAST_METRIC
        cholesky = Cholesky(metric + diagonal_matrix(padding), strict=False)
        if (failed := np.isinf(cholesky.log_determinant)).any():
            # Rounding has spoilt the information, which still gives each parameter's scale.
            metric[failed] = diagonal_matrix(np.abs(diagonal(metric[failed])))
            cholesky = Cholesky(metric + diagonal_matrix(np.abs(padding)), strict=False)
        return cholesky

    @cached_property
    def _rounding(self) -> Array:
        data = self.objective.data
        root_rows = np.sqrt(data.n_rows)
        restriction = self.objective.restriction
        weight = 0.0 if restriction is None else restriction.stiffness
        return np.asarray(
            EPSILON * data.n_responses * (self.condition + root_rows + weight) * root_rows
        )

    @property
    def noise(self) -> Array:
        """The rounding error of the deviance."""
        return np.asarray(20 * (EPSILON * np.abs(self.value) + self._rounding))

    @property
    def resolution(self) -> Array:
        """The optimality gap that rounding may leave."""
        return np.asarray(np.minimum(100 * self._rounding, _COARSEST_GAP))

    @property
    def collapsed(self) -> Array:
        """Whether the rows' covariance has become singular."""
        collapsed = (self.condition > _SINGULAR) | (self._ill_steps > _ILL_STEPS)
        if self.objective.collapsible:
            collapsed |= self._largest_precision * self.eigenvalues[:, -1, 0] > _COLLAPSING
        return np.asarray(collapsed)

    @property
    def probe(self) -> Array:
        """A seeded random gradient, with the information as its covariance."""
        return np.asarray(self._metric.lower @ generic(self.objective.entries.size))

    def precondition(self, gradient: Array) -> Array:
        """Return the scoring step for a gradient."""
        return times(self._metric.whitener.mT, times(self._metric.whitener, gradient))

    def information(self, step: Array) -> Array:
        """Multiply by the expected, or the average, Hessian."""
        return times(self._metric.matrices, step)

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian."""
        size = step.shape[1]
        if self.objective.data.stack or len(step) * size * self.objective.data.size > _TINY:
            return self._hessian_product(step)
        return times(self._hessian, step)

    @cached_property
    def _hessian(self) -> Array:
        count, size = self.gradient.shape
        copies = self.take(np.repeat(np.arange(count), size))
        return (
            copies._hessian_product(np.tile(np.eye(size), (count, 1))).reshape(count, size, size).mT
        )

    def _hessian_product(self, step: Array) -> Array:
        """Difference the gradient a short way along the step."""
        objective, entries = self.objective, self.objective.entries
        # The length in standard errors, to first order and to second.
        sharpness = entries.pack(outer(self.sharpness))
        first = np.sqrt(np.vecdot(sharpness, (self._slopes * step) ** 2))
        second = np.sqrt(np.vecdot(self.sharpness[:, entries.terms, entries.rows], step**2))
        length = np.maximum(first, _COARSEST_GAP * second * objective.bounded.any())
        reach = (np.minimum(np.sqrt(self.resolution), _COARSEST_GAP) / length)[:, None]
        reach = np.where(np.isfinite(reach), reach, 1.0)
        nearby = objective.evaluate(self.problems, self._stepped(reach * step))
        change = entries.gradient(
            nearby.traces - nearby.squares - self._likelihood_gradient, self.basis
        )
        if self._penalized:
            ahead = objective.color(self.whitened + self._change(reach * self._slopes * step))
            residuals, slopes = self._soft_equations(ahead)
            change += 2 * times(slopes.mT, residuals) - self._penalty_gradient
        curvature = 2 * entries.pack(self._multipliers @ entries.lower(step))
        return np.asarray(self._slopes * change / reach + curvature)

    def _stepped(self, step: Array) -> Array:
        bounded = self.objective.bounded
        if not bounded.any():
            return symmetrize(self.whitened + self._change(step))
        factors = self.basis @ (
            diagonal_matrix(self._deviations) + self.objective.entries.lower(step)
        )
        return symmetrize(
            np.where(
                bounded[:, None, None], factors @ factors.mT, self.whitened + self._change(step)
            )
        )

    def moved(self, step: Array) -> Self:
        """Take steps; the value is infinite where the rows' covariance is then not definite."""
        return type(self)(self.objective, self.problems, self._stepped(step), self.shifts, self)

    def projected(self) -> tuple[Array, float]:
        """Return where a lone problem's quadratic model is least in the cone, and how far it is."""
        entries, bounded = self.objective.entries, self.objective.bounded[:, None]
        # These units keep the cone as it is, and make the plain metric Frobenius's.
        weights = np.sqrt(entries.multiplicity)
        units = self.errors[0] / weights
        information = self._entry_information[0] * outer(units)
        gradient = entries.pack(self._entry_gradient[0]) * entries.multiplicity * units
        start = entries.pack(diagonal_matrix(self.eigenvalues[0])) / units

        def clipped(point: Array) -> Array:
            values, vectors = entries.spectrum(entries.symmetric(point / weights))
            values = np.where(bounded, np.maximum(values, 0), values)
            return np.asarray(entries.pack(from_spectrum(values, vectors)) * weights)

        target = start - np.linalg.solve(information, gradient)
        step = nearest(target, information, clipped) - start
        whitened = symmetrize(self.whitened + self._change(step * units))
        return whitened, float(np.sqrt(step @ information @ step))

    def released(self, tol: float) -> tuple[Array, Self]:
        """Leave the boundary wherever the likelihood still rises inward; say for which problems.

        The parameters' gradient vanishes on the boundary whichever way the likelihood
        slopes, so this completes the optimality conditions.
        """
        entries = self.objective.entries
        values, directions = self._balanced_multipliers()
        rising = np.where(values < -np.maximum(tol, self.resolution)[:, None, None], -values, 0.0)
        rows = np.flatnonzero(rising.any(axis=(1, 2)))
        moved, points = [rows[:0]], []
        if len(rows):
            scales = self.sharpness[..., None]
            inward = entries.pack(from_spectrum(rising, directions / scales))
            curvature = np.vecdot(inward, times(self._entry_information, inward))
            slope = (rising**2).sum(axis=(1, 2))
            steps = self._change(
                inward * (slope / np.maximum(curvature, 0.1 * slope + EPSILON**2))[:, None]
            )
        for share in _INWARD_STEPS:
            if not len(rows):
                break
            trial = type(self)(
                self.objective,
                self.problems[rows],
                symmetrize(self.whitened + share * steps)[rows],
                self.shifts[rows],
            )
            lower = trial.value < (self.value - self.noise)[rows]
            moved.append(rows[lower])
            points.append(trial.take(lower))
            rows = rows[~lower]
        return np.concatenate(moved), points[0].join(points[1:]) if points else self

    def cleaned(self) -> tuple[Array, Array]:
        """Return the components with negligible eigenvalues set to zero, and their ranks."""
        values, objective = self.eigenvalues, self.objective
        kept = (values * self.sharpness > _ZERO) & (values > _ROUNDING * values[..., :1])
        kept = (kept | ~objective.bounded[:, None]) & objective.entries.used
        components = objective.color(from_spectrum(values * kept, self.basis))
        if not kept.all():  # A zero covariance in a singular matrix can force a variance to zero.
            units = np.vecdot(objective.coloring, objective.coloring)
            varies = (diagonal(components) > _ZERO**2 * units) | ~objective.bounded[:, None]
            components *= outer(varies)
        return components, kept.sum(axis=-1)

    def may_be_flat(self) -> Array:
        """Say whether the information is singular, as it is if the design confounds entries."""
        margin = _FLAT * np.eye(self.objective.entries.size)
        return np.isinf(lower_factors(correlation(self._own_information) - margin)[1])
