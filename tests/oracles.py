"""Slow, dense and simple computations that share no code with the package."""

import numpy as np
from scipy import linalg, optimize


def normal_log_likelihood(rows, mean, covariance):
    lower = np.linalg.cholesky(covariance)
    whitened = linalg.solve_triangular(lower, (rows - mean).T, lower=True)
    log_determinant = 2 * np.log(lower.diagonal()).sum()
    return (
        -(len(rows) * (len(mean) * np.log(2 * np.pi) + log_determinant) + (whitened**2).sum()) / 2
    )


def group_log_likelihood(X, y, means, covariances):
    """Return the log-likelihood of the observed cells, row by row if there are gaps."""
    if not np.isnan(X).any():
        return sum(normal_log_likelihood(X[y == g], means[g], covariances[g]) for g in np.unique(y))
    return sum(
        normal_log_likelihood(row[None, seen], means[g][seen], covariances[g][np.ix_(seen, seen)])
        for row, seen, g in zip(X, ~np.isnan(X), y, strict=True)
    )


def optimality(X, y, means, covariances, equations, tangents=None):
    """Return the relative violation, the score along the model as a share, and the df.

    At a constrained maximum the first two are zero. The score is measured in the Fisher
    metric, against one plus the length of the whole score. The model's directions come from
    the equations, unless the means are free and `tangents` gives those of the covariances.
    """
    k, p = means.shape
    upper, deviations = np.triu_indices(p), np.sqrt(np.einsum("gii->gi", covariances))

    def unpack(flat):
        shift, triangles = flat[..., : k * p], flat[..., k * p :]
        stretch = np.zeros((*flat.shape[:-1], k, p, p), flat.dtype)
        stretch[..., upper[0], upper[1]] = triangles.reshape(*flat.shape[:-1], k, -1)
        stretch = stretch + np.triu(stretch, 1).mT
        return shift.reshape(*flat.shape[:-1], k, p) * deviations, stretch * deviations[
            :, :, None
        ] * deviations[:, None]

    size = k * (p + len(upper[0]))
    steps = zip(*unpack(1e-30j * np.eye(size)), strict=True)
    slopes = np.array(
        [np.ravel(equations(means + m, covariances + s)).imag * 1e30 for m, s in steps]
    ).T
    lengths = np.linalg.norm(slopes, axis=1)
    real = lengths > 1e-13 * lengths.max(initial=0)
    violation = np.abs(np.ravel(equations(means, covariances))[real] / lengths[real]).max(initial=0)
    if tangents is not None:
        free_means, own = unpack(np.eye(k * p, size)), tangents(covariances)
        shifts = np.concatenate([free_means[0], np.zeros((len(own), k, p))])
        stretches = np.concatenate([free_means[1], own])
    elif real.any():
        shifts, stretches = unpack(linalg.null_space(slopes[real] / lengths[real, None], 1e-7).T)
    else:
        shifts, stretches = unpack(np.eye(size))

    shares = np.bincount(y) / len(y)
    whitener = np.linalg.inv(np.linalg.cholesky(covariances))

    def whiten(shift, stretch):
        first = (whitener @ shift[..., None])[..., 0] * np.sqrt(shares)[:, None]
        second = whitener @ stretch @ whitener.mT * np.sqrt(shares / 2)[:, None, None]
        return np.concatenate([each.reshape(len(shift), -1) for each in (first, second)], axis=1)

    residuals = [X[y == g] - means[g] for g in range(k)]
    spread = np.array([each.T @ each / len(each) for each in residuals])
    score = whiten(
        np.array([[each.mean(axis=0) for each in residuals]]), (spread - covariances)[None]
    )[0]
    along = score @ np.linalg.qr(whiten(shifts, stretches).T)[0]
    return violation, np.linalg.norm(along) / (1 + np.linalg.norm(score)), size - len(shifts)


class DenseMixedModel:
    """A mixed model with its whole covariance matrix, of order rows x responses."""

    def __init__(self, responses, factors, predictors=None, restricted=True):
        n, self.p = responses.shape
        self.y, self.restricted = responses.ravel(), restricted
        predictors = np.ones((n, 1)) if predictors is None else predictors
        self.design = np.kron(predictors, np.eye(self.p))
        self.links = [*(np.equal.outer(each, each) for each in map(np.asarray, factors)), np.eye(n)]

    def covariance(self, components):
        return sum(np.kron(*each) for each in zip(self.links, components, strict=True))

    def fit(self, components):
        """Return the log-likelihood, the coefficients and their covariance."""
        lower = np.linalg.cholesky(self.covariance(components))
        design, y = (
            linalg.solve_triangular(lower, each, lower=True) for each in (self.design, self.y)
        )
        normal = design.T @ design
        coef = np.linalg.solve(normal, design.T @ y)
        deviance = 2 * np.log(lower.diagonal()).sum() + ((y - design @ coef) ** 2).sum()
        deviance += (len(y) - self.restricted * len(coef)) * np.log(2 * np.pi)
        deviance += self.restricted * np.linalg.slogdet(normal)[1]
        return -deviance / 2, coef.reshape(-1, self.p), np.linalg.inv(normal)

    def _projections(self, components):
        precision = np.linalg.inv(self.covariance(components))
        pulled = precision @ self.design
        projector = precision - pulled @ np.linalg.solve(self.design.T @ pulled, pulled.T)
        return projector if self.restricted else precision, (projector @ self.y).reshape(-1, self.p)

    def gradient(self, components):
        """Return the derivative of the log-likelihood with respect to each component."""
        weight, scores = self._projections(components)
        blocks = weight.reshape(len(scores), self.p, len(scores), self.p)
        return (
            np.array(
                [scores.T @ z @ scores - np.einsum("ij,iajb->ab", z, blocks) for z in self.links]
            )
            / 2
        )

    def effects(self, components, term):
        """Return each row's predicted effect of a term."""
        return self.links[term] @ self._projections(components)[1] @ components[term]

    def component_covariance(self, components):
        """Return the inverse expected information of the components' upper triangles."""
        weight, units = self._projections(components)[0], np.eye(self.p)
        entries = [
            np.maximum(np.outer(units[i], units[j]), np.outer(units[j], units[i]))
            for i, j in zip(*np.triu_indices(self.p), strict=True)
        ]
        products = np.array([weight @ np.kron(z, entry) for z in self.links for entry in entries])
        return np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)

    def maximize(self, rng, starts=2):
        """Return the best log-likelihood that BFGS finds, over factors of the components."""
        shape = (len(self.links), self.p, self.p)

        def loss(flat):
            roots = flat.reshape(shape)
            components = roots @ roots.mT
            return -self.fit(components)[0], -2 * (self.gradient(components) @ roots).ravel()

        guesses = (np.eye(self.p) + 0.3 * rng.standard_normal((starts, *shape))) * self.y.std()
        return -min(optimize.minimize(loss, each.ravel(), jac=True).fun for each in guesses)
