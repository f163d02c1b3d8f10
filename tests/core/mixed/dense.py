"""Small designs of every kind, with their whole covariance matrices."""

import numpy as np
from scipy import linalg

from skcovcon._core.mixed.likelihood.records import Records
from skcovcon._core.reduction import reduce_cells


class DenseDesign:
    """Rows with gaps as NaN. Each term is its codes, its covariates and its relationships."""

    def __init__(self, predictors, responses, terms):
        self.predictors, self.responses, self.terms = predictors, responses, terms
        (n, self.p), self.seen = responses.shape, ~np.isnan(responses).ravel()
        self.y = responses.ravel()[self.seen]
        self.design = np.kron(predictors, np.eye(self.p))[self.seen]
        self.effects, self.relationships = [], []
        for codes, covariates, relationship in [*terms, (np.arange(n), None, None)]:
            levels = np.eye(codes.max() + 1)
            covariates = np.ones((n, 1)) if covariates is None else covariates
            effects = (levels[codes, :, None] * covariates[:, None]).reshape(n, -1)
            self.effects.append(np.kron(effects, np.eye(self.p))[self.seen])
            self.relationships.append(levels if relationship is None else relationship)
        self.orders = [
            z.shape[1] // len(k) for z, k in zip(self.effects, self.relationships, strict=True)
        ]

    def records(self):
        """Reduce the rows, with the values of a slope's covariate as one more factor."""
        codes, covariates, relationships = zip(*self.terms, strict=True)
        values = np.column_stack(
            [np.zeros(len(codes[0]))] + [c for c in covariates if c is not None]
        )
        _, examples, kinds = np.unique(values, axis=0, return_index=True, return_inverse=True)
        keys, observed = np.column_stack([*codes, kinds.ravel()]), ~np.isnan(self.responses)
        rows, parts, at = np.hstack([self.predictors, np.nan_to_num(self.responses)]), [], []
        for pattern in np.unique(observed, axis=0):
            own = (observed == pattern).all(axis=1)
            cells = reduce_cells(rows[own], keys[own])
            parts.append((pattern, cells._replace(codes=cells.codes[:, :-1])))
            at.extend(examples[cells.codes[:, -1]])
        return Records.join(parts, [c if c is None else c[at] for c in covariates], relationships)

    def random_components(self, rng):
        components = np.zeros((len(self.orders), max(self.orders), max(self.orders)))
        for component, order in zip(components, self.orders, strict=True):
            factor = rng.standard_normal((order, order + 1))
            component[:order, :order] = factor @ factor.T / order
        return components

    def covariance(self, components):
        return sum(
            z @ np.kron(k, c[:order, :order]) @ z.T
            for z, k, c, order in zip(
                self.effects, self.relationships, components, self.orders, strict=True
            )
        )

    def solve(self, components):
        """Return V^-1, P, the coefficients and their covariance."""
        precision = np.linalg.inv(self.covariance(components))
        weighted = precision @ self.design
        covariance = linalg.pinvh(self.design.T @ weighted, rtol=1e-11)
        coef = (covariance @ weighted.T @ self.y).reshape(-1, self.p)
        return precision, precision - weighted @ covariance @ weighted.T, coef, covariance

    def deviance(self, components, restricted):
        _, projector, _, covariance = self.solve(components)
        total = np.linalg.slogdet(self.covariance(components))[1] + self.y @ projector @ self.y
        values = np.linalg.eigvalsh(covariance)
        return total - np.log(values[values > 1e-11 * values[-1]]).sum() if restricted else total

    def gradient(self, components, restricted):
        precision, projector, _, _ = self.solve(components)
        weight = (projector if restricted else precision) - np.outer(
            projector @ self.y, projector @ self.y
        )
        gradient = np.zeros_like(components)
        for g, z, k, order in zip(
            gradient, self.effects, self.relationships, self.orders, strict=True
        ):
            blocks = (z.T @ weight @ z).reshape(len(k), order, len(k), order)
            g[:order, :order] = np.einsum("ij,iajb->ab", k, blocks)
        return gradient

    def informations(self, components, restricted, changes):
        """Return the expected and the average Hessian of the deviance along `changes`."""
        precision, projector, _, _ = self.solve(components)
        slopes = np.array([self.covariance(each) for each in changes])
        products, variates = (
            (projector if restricted else precision) @ slopes,
            slopes @ projector @ self.y,
        )
        return np.einsum("aij,bji->ab", products, products), variates @ projector @ variates.T

    def predictions(self, components, term):
        """Return a term's predicted effects and their errors."""
        order, projector = self.orders[term], self.solve(components)[1]
        prior = np.kron(self.relationships[term], components[term, :order, :order])
        gain = prior @ self.effects[term].T
        errors = np.sqrt(np.diag(prior - gain @ projector @ gain.T))
        return (gain @ projector @ self.y).reshape(-1, order), errors.reshape(-1, order)


def _kinship(rng, n, rank):
    genes = rng.standard_normal((n, rank))
    return genes @ genes.T / rank


def make_design(name, gaps=False, p=2, n=60, seed=0):
    """Draw a design of this kind, with orthonormal predictors and responses from its model."""
    rng, row = np.random.default_rng(seed), np.arange(n)

    def factor(levels):
        return rng.permutation(row % levels)

    fine, other = np.sort(np.append(np.arange(18), rng.integers(18, size=n - 18))), factor(5)
    days = np.column_stack([np.ones(n), 10.0 + rng.integers(3, size=n)])
    dose = np.column_stack([np.ones(n), rng.standard_normal(n)])
    twins = linalg.block_diag(*[[[1, each], [each, 1]] for each in np.resize([1, 0.5], n // 2)])
    terms = {
        "one_way": [(fine, None, None)],
        "nested": [(fine // 6, None, None), (fine, None, None), (fine // 2, None, None)],
        "crossed": [(fine, None, None), (other, None, None), (fine // 3, None, None)],
        "slopes": [(fine // 2, days, None)],
        "nested_slopes": [(fine // 3, days, None), (fine, dose, None)],
        "crossed_slopes": [(fine, None, None), (other, dose, None), (fine // 3, days[:, 1:], None)],
        "genomic": [(row, None, _kinship(rng, n, 20))],
        "lines": [(fine, None, _kinship(rng, 18, 12))],
        "trial": [(fine, None, _kinship(rng, 18, 12)), (other, None, None), (fine, None, None)],
        "related_slopes": [(fine, dose, _kinship(rng, 18, 30)), (other, None, _kinship(rng, 5, 9))],
        "twins": [(row, None, twins), (row // 2, None, None)],
    }[name]
    predictors = np.linalg.qr(np.column_stack([np.ones(n), dose[:, 1], rng.random(n) < 0.4]))[0]
    full = DenseDesign(predictors, np.zeros((n, p)), terms)
    lower = np.linalg.cholesky(full.covariance(full.random_components(rng)))
    responses = (lower @ rng.standard_normal(n * p)).reshape(n, p) + 3.0
    if gaps:
        responses[row, rng.integers(p, size=n)] *= np.where(rng.random(n) < 0.4, np.nan, 1.0)
    return DenseDesign(predictors, responses, terms)


KINDS = ["one_way", "nested", "crossed", "slopes", "nested_slopes", "crossed_slopes"]
KINDS += ["genomic", "lines", "trial", "related_slopes", "twins"]
