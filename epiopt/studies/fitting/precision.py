"""How well the data pin the estimates down."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from epiopt.dynamics.symbolic import Array
from epiopt.studies.fitting.likelihoods import Likelihood

LEVEL = 0.95
_UNSEEN = 1e-6
_ENTANGLED = 0.99
_DRAWS = 1000


@dataclass(frozen=True)
class Precision:
    """From the Fisher information, in the search's own coordinates. `errors` is infinite for what
    cannot be told.
    """

    errors: Array
    correlations: Array
    freedom: float
    blind_spots: list[list[int]]  # sets of estimates that can move together and change nothing

    @property
    def half_widths(self) -> Array:
        return self.errors * stats.t.ppf((1 + LEVEL) / 2, self.freedom)

    def draws(self, centre: Array, lower: Array, upper: Array, random: np.random.Generator) -> Array:
        """Joint samples within the bounds, one a row; none if some estimate cannot be told."""
        if not np.all(np.isfinite(self.errors)):
            return np.zeros((0, len(centre)))
        steps = random.multivariate_normal(
            np.zeros(len(centre)), self.correlations, 20 * _DRAWS, method="eigh"
        )
        points = centre + steps * self.errors / np.sqrt(
            random.chisquare(self.freedom, (len(steps), 1)) / self.freedom
        )
        return points[np.all((points >= lower) & (points <= upper), axis=1)][:_DRAWS]


def precision_of(likelihood: Likelihood, means: Array, slopes: Array) -> Precision:
    weighted = slopes / np.sqrt(likelihood.variances(means))[:, None]
    spare = len(means) - slopes.shape[1]
    noise = 1.0 if likelihood.counts else float(np.sum((means - likelihood.observed) ** 2)) / max(spare, 1)
    norms = np.linalg.norm(weighted, axis=0)
    norms = np.where(norms > 0, norms, 1)
    strengths, directions = np.linalg.eigh((weighted / norms).T @ (weighted / norms))
    seen = strengths > _UNSEEN**2
    covariance = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T
    blind = [np.flatnonzero(np.abs(direction) > 1e-3).tolist() for direction in directions[:, ~seen].T]
    spread = np.sqrt(np.diag(covariance).clip(1e-300))
    errors = np.sqrt(noise) * spread / norms
    errors[[k for members in blind for k in members]] = np.inf
    if spare < 1 and likelihood.name != "poisson":
        errors[:] = np.inf
    # Where the noise is estimated from the same data, Student's t allows for that.
    freedom = 1e9 if likelihood.name == "poisson" else max(spare, 1)
    return Precision(errors, covariance / np.outer(spread, spread), freedom, blind)


def cautions(names: list[str], precision: Precision, likelihood: Likelihood, means: Array) -> list[str]:
    found = []
    for members in precision.blind_spots:
        listed = " and ".join(names[k] for k in members)
        found.append(
            f"{listed} cannot be told apart: the data identify only a combination of them. "
            "Fix one, or observe more."
            if len(members) > 1
            else f"{listed} has no effect on the observations, so it is not identifiable."
        )
    known = np.isfinite(precision.errors)
    for a, b in zip(
        *np.nonzero(np.triu(np.abs(precision.correlations) > _ENTANGLED, 1) & np.outer(known, known)),
        strict=True,
    ):
        found.append(
            f"{names[a]} and {names[b]} can hardly be told apart "
            f"(correlation {precision.correlations[a, b]:.4f})."
        )
    spare = len(means) - len(names)
    if spare < 1:
        found.append(
            "There are no more observations than estimates, so the fit says nothing about its error."
        )
    elif likelihood.name == "poisson":
        deviance = float(np.sum(likelihood.residuals(means)[0] ** 2))
        if stats.chi2.sf(deviance, spare) < 1e-3:
            found.append(
                f"The counts vary {deviance / spare:.1f} times as much as Poisson counts do, "
                "so the intervals are too narrow. Try negative-binomial."
            )
    return found
