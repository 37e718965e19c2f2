"""How one interval of the differential equations becomes algebra."""

from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from epiopt.dynamics.symbolic import Array
from epiopt.dynamics.system import System
from epiopt.transcriptions.program import Element

_RUNGE_KUTTA_STEPS = 2


@dataclass(frozen=True, eq=False)
class Scheme:
    """For each stage, `differences @ (states at the nodes)` equals the increment at that stage's node."""

    name: str
    nodes: Array
    stages: Array
    differences: Array
    weights: Array
    order: int
    # The longest stable interval, times the fastest rate.
    stability: float = np.inf
    # For a linear model: in each interval, the matrix from (states, controls, 1) to what is gained.
    maps: Array | None = None

    @property
    def explicit(self) -> bool:
        return bool(self.stages[0] == 0)

    def increment(self, system: System) -> Element:
        """States and integrals gained, from (z, length, change of the controls and series over it)."""

        def make() -> Element:
            length, change = ca.SX.sym("length"), ca.SX.sym("change", system.z.numel() - 1 - system.nx)
            gain = (
                _runge_kutta(system, length, change) if self.name == "runge-kutta" else length * system.rates
            )
            return Element(ca.vertcat(system.z, length, change), system.p, gain)

        return system.built(("increment", self.name == "runge-kutta"), make)


@cache
def radau(degree: int) -> Scheme:
    """Radau IIA collocation, which damps stiff modes at any interval length."""
    points = ca.collocation_points(degree, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    nodes = np.array([0.0, *points])
    return Scheme(
        "radau", nodes, np.arange(1, degree + 1), slopes.full().T, weights.full().ravel(), 2 * degree - 1
    )


def _one_step(name: str, order: int, stability: float) -> Scheme:
    return Scheme(
        name, np.array([0.0, 1.0]), np.array([0]), np.array([[-1.0, 1.0]]), np.ones(1), order, stability
    )


EULER = _one_step("euler", 1, 1.0)
RUNGE_KUTTA = _one_step("runge-kutta", 4, 2.2 * _RUNGE_KUTTA_STEPS)


def exact(maps: Array) -> Scheme:
    return replace(EULER, name="exact", maps=maps)


def _runge_kutta(system: System, length: ca.SX, change: ca.SX) -> ca.SX:
    def slope(share: float, gain: ca.SX) -> ca.SX:
        # Stopping just short of the end keeps conditions on time on this interval's side.
        shift = ca.vertcat(min(share, 1 - 1e-8) * length, gain[: system.nx], share * change)
        return length / _RUNGE_KUTTA_STEPS * system.rate_function(system.z + shift, system.p)

    gain = ca.SX.zeros(system.rates.numel())
    for step in range(_RUNGE_KUTTA_STEPS):
        start, middle, end = ((step + part) / _RUNGE_KUTTA_STEPS for part in (0, 0.5, 1))
        first = slope(start, gain)
        second = slope(middle, gain + first / 2)
        third = slope(middle, gain + second / 2)
        gain = gain + (first + 2 * second + 2 * third + slope(end, gain + third)) / 6
    return gain
