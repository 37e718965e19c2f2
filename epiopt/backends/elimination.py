"""A programme seen from its decisions alone: the dynamics are solved for the states, by sparse LU."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from epiopt.backends.gauge import Gauge
from epiopt.backends.nlp import Nlp
from epiopt.dynamics.symbolic import Array

_SETTLED = 1e-11
_MOST_CORRECTIONS = 16
# Corrections that shrink more slowly than this, or are larger, call for fresh factors.
_SLOW = 0.3
_LOST = 1e5
_FEW_RULES = 8


class Unsolvable(Exception):
    """Newton's method found no states for these decisions."""


@dataclass(frozen=True)
class Settled:
    """A point whose states obey the dynamics."""

    variables: Array
    objective: float
    rule_values: Array
    factors: Any


class _Block:
    """Some rows and columns of a matrix whose pattern never changes."""

    def __init__(self, numbered: sparse.sparray) -> None:
        self._matrix = numbered
        self._places = numbered.data.astype(int) - 1

    def of(self, entries: Array) -> Any:
        # Building a small sparse matrix costs more than using it, so one is filled again and again.
        self._matrix.data = entries[self._places]
        return self._matrix


def _factorised(matrix: sparse.csc_array, ordering: str = "NATURAL") -> Any:
    from scipy.sparse.linalg import splu

    if not np.all(np.isfinite(matrix.data)):
        raise Unsolvable
    try:
        return splu(matrix, ordering, diag_pivot_thresh=1e-3, relax=1, panel_size=1)
    except RuntimeError:
        raise Unsolvable from None


class Elimination:
    """`defects` are the rows that fix the variables `states`, each row at the place of its own state.

    The other variables are the decisions, and the other rows the rules.
    """

    def __init__(self, nlp: Nlp, states: Array, defects: Array, row_units: Array) -> None:
        self.nlp, numbered = nlp, nlp.numbered_jacobian().tocsr()
        height, width = numbered.shape
        # An order of elimination that keeps the factors sparse is found once, from the pattern alone.
        pattern = numbered[defects][:, states].tocsc()
        pattern.data[:] = 1
        dominant = pattern + sparse.eye_array(len(states), format="csc") * len(states)
        order = np.argsort(_factorised(dominant, "MMD_AT_PLUS_A").perm_c)
        self.states, self.defects = states[order], defects[order]
        self.decisions = np.delete(np.arange(width), states)
        self.rules = np.delete(np.arange(height), defects)
        self.units = row_units[self.rules]
        dynamics, limits = numbered[self.defects].tocsc(), numbered[self.rules]
        self.steps, self.drives = _Block(dynamics[:, self.states]), _Block(dynamics[:, self.decisions].T)
        self.limits = _Block(limits)


class Tangent:
    """The programme to first order at one point. Values of rules are as `gauge` reads them."""

    def __init__(self, elimination: Elimination, gauge: Gauge, variables: Array) -> None:
        self.elimination, self.gauge, self.variables = elimination, gauge, variables
        self.objective, self.gradient = elimination.nlp.objective_gradient(variables)
        self.rows, self.entries = elimination.nlp.jacobian_entries(variables)
        if not np.isfinite(self.objective + self.gradient.sum() + self.rows.sum() + self.entries.sum()):
            raise Unsolvable
        self.factors = _factorised(elimination.steps.of(self.entries))
        limits = elimination.limits.of(self.entries)
        # A product with a few dense rows takes less time than SciPy needs to set out on a sparse one.
        self.limits = limits.toarray() if limits.shape[0] <= _FEW_RULES else limits.copy()
        self.rule_values, self.sensitivity = gauge.read(self.rows[elimination.rules])
        # The move that would mend what the states still lack; the values allow for it.
        self.mending, change, self.lack = self._mending(variables, self.rows, self.factors, self.sensitivity)
        self.value = self.objective + float(self.gradient @ self.mending)
        self.rule_values += change

    def priced(self, prices: Array) -> tuple[Array, Array]:
        """For these prices of the rules: the multipliers of all rows, and the slope in each decision."""
        elimination, multipliers = self.elimination, np.zeros(len(self.rows))
        multipliers[elimination.rules] = prices * self.sensitivity
        pull = self.gradient + multipliers[elimination.rules] @ self.limits
        multipliers[elimination.defects] = costates = -self.factors.solve(pull[elimination.states], "T")
        return multipliers, pull[elimination.decisions] + elimination.drives.of(self.entries) @ costates

    def settle(self, variables: Array, factors: Any) -> Settled:
        """Move a nearby point's states until they lack far less, with old factors while those serve."""
        elimination, nlp, enough, last = self.elimination, self.elimination.nlp, 0.0, np.inf
        for _ in range(_MOST_CORRECTIONS):
            objective, rows = nlp.evaluate(variables)
            if not np.isfinite(objective + rows.sum()):
                break
            rule_values, sensitivity = self.gauge.read(rows[elimination.rules])
            mending, change, lack = self._mending(variables, rows, factors, sensitivity)
            if lack > max(_SLOW * min(last, 1), _SETTLED):
                factors = _factorised(elimination.steps.of(nlp.jacobian_entries(variables)[1]))
                mending, change, lack = self._mending(variables, rows, factors, sensitivity)
            if not (lack < _LOST or np.all(np.abs(mending) < _LOST * (1 + np.abs(variables)))):
                break
            # The first lack is of second order in the step, and the next step mends what is left of it.
            enough = enough or min(max(min(30 * lack, 0.3) * lack, _SETTLED), 0.03)
            variables, rate = variables + mending, lack / last if last < np.inf else np.sqrt(lack)
            if lack * max(min(rate, 1), 1e-2) <= enough:
                return Settled(variables, objective + self.gradient @ mending, rule_values + change, factors)
            last = lack
        raise Unsolvable

    def _mending(
        self, variables: Array, rows: Array, factors: Any, sensitivity: Array
    ) -> tuple[Array, Array, float]:
        """Newton's step for the states, what it does to the rules, and its size in either respect."""
        elimination, mending = self.elimination, np.zeros(len(variables))
        mending[elimination.states] = -factors.solve(rows[elimination.defects])
        change = sensitivity * (self.limits @ mending)
        lack = np.abs(change).max(initial=(np.abs(mending) / (1 + np.abs(variables))).max())
        return mending, change, float(lack)


class Section:
    """A tangent along the `chosen` decisions, with the states following them."""

    def __init__(self, tangent: Tangent, chosen: Array) -> None:
        elimination, self.tangent = tangent.elimination, tangent
        self.places = elimination.decisions[chosen]
        drives = elimination.drives.of(tangent.entries).toarray()[chosen].T
        self.moves = np.zeros((len(tangent.variables), len(self.places)))
        self.moves[elimination.states] = -tangent.factors.solve(drives)
        self.moves[self.places, np.arange(len(self.places))] = 1
        self.gradient = tangent.gradient @ self.moves
        self.jacobian = tangent.sensitivity[:, None] * (tangent.limits @ self.moves)

    def hessian(self, prices: Array, multipliers: Array) -> Array:
        tangent = self.tangent
        half = self.moves.T @ (tangent.elimination.nlp.curvature(tangent.variables, multipliers) @ self.moves)
        return np.asarray(half + half.T + tangent.gauge.bend(tangent.rule_values, self.jacobian, prices))
