"""What every back end takes and gives."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epiopt.dynamics.symbolic import Array


@dataclass(frozen=True, eq=False)
class Nlp:
    """Functions in the form that CasADi's solvers take. Without a Hessian, CasADi derives one."""

    values: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function | None
    solvers: dict[Any, Any] = field(default_factory=dict)

    def linearise(self, variables: Array) -> tuple[float, Array, Array, sparse.csc_array]:
        """The objective, its gradient, the rows and their Jacobian."""
        objective, gradient = self.gradient(variables, [])
        rows, jacobian = self.jacobian(variables, [])
        return (
            float(objective),
            gradient.full().ravel(),
            rows.full().ravel(),
            sparse.csc_array(jacobian.sparse()),
        )


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def copy(self) -> "Bounds":
        return Bounds(self.lower.copy(), self.upper.copy(), self.row_lower.copy(), self.row_upper.copy())

    def violation(self, rows: Array) -> Array:
        return np.maximum(self.row_lower - rows, rows - self.row_upper).clip(0)


class Ending(Enum):
    CONVERGED = "converged"
    INFEASIBLE = "no feasible point nearby"
    UNBOUNDED = "the objective has no bound"
    STOPPED = "stopped early"
    EXHAUSTED = "out of iterations"
    BROKE_DOWN = "broke down"


@dataclass(frozen=True, eq=False)
class Point:
    """A start or an answer. The Lagrangian is objective + multipliers · rows + bound_multipliers · variables."""

    variables: Array
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    near: bool = False  # as a start: whether it is already close to the answer
    doubtful: bool = False  # as a start: whether the programme may well be infeasible
    objective: float = np.nan
    ending: Ending = Ending.CONVERGED
    word: str = ""  # the back end's own name for its ending
    iterations: int = 0
