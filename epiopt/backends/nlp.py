"""What every back end takes and gives."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epiopt.dynamics.symbolic import Array, outputs_of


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
        (objective, gradient), (rows, entries) = (
            outputs_of(self.gradient, variables),
            outputs_of(self.jacobian, variables),
        )
        return (
            float(objective[0]),
            gradient,
            rows,
            sparse.csc_array((entries, *self._pattern), (len(rows), len(variables))),
        )

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        pattern = self.jacobian.sparsity_out(1)
        return np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)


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
    STALLED = "made no more progress"
    STOPPED = "stopped early"
    EXHAUSTED = "out of iterations"
    BROKE_DOWN = "broke down"


@dataclass(frozen=True, eq=False)
class Point:
    """A start or an answer. The Lagrangian is objective + multipliers · rows + bound_multipliers ·
    variables.
    """

    variables: Array
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    near: bool = False  # as a start: whether it is already close to the answer
    doubtful: bool = False  # as a start: whether the programme may well be infeasible
    objective: float = np.nan
    ending: Ending = Ending.CONVERGED
    word: str = ""  # the back end's own name for its ending
    iterations: int = 0
