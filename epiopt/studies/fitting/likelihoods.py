"""Each likelihood as residuals whose squares sum to its deviance, so that one least-squares solver
serves all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats
from scipy.special import gammaln, xlogy

from epiopt.dynamics.symbolic import Array

_LEAST_MEAN = 1e-9


@dataclass(frozen=True)
class Likelihood:
    name: str
    observed: Array
    dispersion: float = np.inf  # the variance of a count is mean + mean² / dispersion

    @property
    def counts(self) -> bool:
        return self.name != "least-squares"

    def variances(self, means: Array) -> Array:
        """For least squares, up to a common factor."""
        means = means.clip(_LEAST_MEAN)
        return means + means**2 / self.dispersion if self.counts else np.ones(len(means))

    def residuals(self, means: Array) -> tuple[Array, Array]:
        """The residuals, and their slopes in the means."""
        y, k = self.observed, self.dispersion
        if not self.counts:
            return means - y, np.ones(len(y))
        mu = means.clip(_LEAST_MEAN)
        rest = y - mu if np.isinf(k) else (y + k) * np.log1p((y - mu) / (mu + k))
        roots = np.sign(mu - y) * np.sqrt((2 * (xlogy(y, y / mu) - rest)).clip(0))
        variances, apart = self.variances(mu), np.abs(roots) > 1e-4
        slopes = np.where(apart, (mu - y) / (variances * np.where(apart, roots, 1)), variances**-0.5)
        return np.where(apart, roots, (mu - y) * slopes), slopes

    def log_likelihood(self, means: Array) -> float:
        y, k, mu = self.observed, self.dispersion, means.clip(_LEAST_MEAN)
        if not self.counts:
            return float(stats.norm.logpdf(y, means, max(np.sqrt(np.mean((y - means) ** 2)), 1e-150)).sum())
        if np.isinf(k):
            return float(np.sum(xlogy(y, mu) - mu - gammaln(y + 1)))
        return float(
            np.sum(
                gammaln(y + k) - gammaln(k) - gammaln(y + 1) - k * np.log1p(mu / k) + xlogy(y, mu / (mu + k))
            )
        )

    def refitted(self, means: Array) -> "Likelihood":
        """With the dispersion that suits these means best."""
        if self.name != "negative-binomial":
            return self

        def loss(log_dispersion: float) -> float:
            return -replace(self, dispersion=np.exp(log_dispersion)).log_likelihood(means)

        return replace(
            self,
            dispersion=float(
                np.exp(optimize.minimize_scalar(loss, bounds=(-5, 14), options={"xatol": 1e-8}).x)
            ),
        )
