"""A test of first-order optimality that trusts no back end."""

from dataclasses import dataclass

import numpy as np

from epiopt.backends.nlp import Bounds, Nlp
from epiopt.dynamics.symbolic import Array


@dataclass(frozen=True)
class Stationarity:
    """`gap` bounds, to first order, what moving every variable by up to its own scale could still gain."""

    gap: float
    infeasibility: float
    reduced_costs: Array
    rows: Array


def assess(nlp: Nlp, bounds: Bounds, variables: Array, multipliers: Array) -> Stationarity:
    _, gradient, rows, jacobian = nlp.linearise(variables)
    reduced = np.where(bounds.lower < bounds.upper, gradient + jacobian.T @ multipliers, 0)
    reach = np.maximum(np.abs(variables), 1)
    room = np.minimum(np.where(reduced > 0, variables - bounds.lower, bounds.upper - variables), reach)
    slack = np.minimum(np.abs(np.where(multipliers > 0, bounds.row_upper - rows, rows - bounds.row_lower)), 1)
    gap = float(np.abs(reduced) @ np.abs(room) + np.abs(multipliers) @ slack)
    infeasibility = float(bounds.violation(rows).max(initial=0))
    return Stationarity(gap if np.isfinite(gap) else np.inf, infeasibility, reduced, rows)
