"""The equations of equilibrium, for a population that may be conserved or growing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from epiopt.dynamics.plan import sample_all
from epiopt.dynamics.symbolic import Array, hushed, tabulate

if TYPE_CHECKING:
    from epiopt.dynamics.system import System

_NEWTON_STEPS = 80
# Values below this share of a state's size are zero.
SPECK = 1e-11


@dataclass(frozen=True)
class Equilibrium:
    x: Array
    eigenvalues: Array
    growth: float
    stability: str  # "stable", "unstable" or "neutral"


class Steady:
    """Works on the states that something depends on. Mere counters, such as cumulative cases, never rest.

    A *setting* is a vector of all else: time, controls, series, free parameters, a factor on
    transmission, and the given initial state, which fixes any conserved totals.
    """

    def __init__(
        self, system: "System", examples: Sequence[tuple[Array, Array]], transmission: ca.SX | None = None
    ) -> None:
        """`examples` are (control levels, parameters). A total counts as conserved only if it is in each."""
        self.system, self.step = system, system.problem.time.step
        rates = system.rates[: system.nx]
        self.rows = _driving_states(rates, system.x)
        self.names = [list(system.problem.states)[row] for row in self.rows]
        self.x, factor, origin = (
            system.x[self.rows, 0],
            ca.SX.sym("factor"),
            ca.SX.sym("origin", len(self.rows)),
        )
        self.symbols = ca.vertcat(system.t, system.u, system.s, system.p, factor, origin)
        self.factor_row = self.symbols.numel() - len(self.rows) - 1
        self.flow = rates[self.rows, 0] + (0 if transmission is None else (factor - 1) * transmission)
        self.settings = [self.setting(*example) for example in examples]
        given = np.abs(self.given(self.settings[0]))
        self.sizes = np.where(given > 0, np.maximum(given, 1e-3 * given.max()), given.max() or 1.0)
        self.trials = self.sizes[:, None] * np.random.default_rng(0).uniform(
            0.1, 0.9, (len(given), 2 * len(given) + 8)
        )
        raw = self.function(self.flow)
        self.laws = self.conserved(raw)
        doubled, plain = (
            np.hstack([tabulate(raw, k * self.trials, s) for s in self.settings]) for k in (2, 1)
        )
        # If twice the people move twice as fast, only their shares can come to rest.
        self.in_shares = (
            not len(self.laws)
            and len(given) > 1
            and np.allclose(doubled, 2 * plain, rtol=1e-10, atol=0)
            and not ca.is_linear(self.flow, self.x)
        )
        growth = ca.SX.zeros(len(given))
        if self.in_shares:
            from scipy.sparse.csgraph import connected_components

            # Populations that never meet each grow at a rate of their own.
            parts = connected_components(
                ca.DM.ones(ca.jacobian_sparsity(self.flow, self.x)).sparse(), directed=False
            )[1]
            members = 1.0 * (np.unique(parts)[:, None] == parts)
            self.laws, together = (
                members / np.sqrt(members.sum(axis=1, keepdims=True)),
                ca.sparsify(ca.DM(members)),
            )
            growth = together.T @ ((together @ self.flow) / (together @ self.x))
        self.motion = self.flow - growth * self.x
        self.slopes = self.function(ca.jacobian(self.motion, self.x))
        self.pace = (
            float(
                np.nan_to_num(
                    np.abs(self.matrices(self.slopes, self.trials, self.settings[0]).diagonal(0, 1, 2))
                ).max()
            )
            or 1.0
        )
        self.residual = self.motion - self.pace * ca.DM(self.laws.T) @ (ca.DM(self.laws) @ (self.x - origin))
        self._linear = self.function(ca.horzcat(self.residual, ca.jacobian(self.residual, self.x)))
        self._growth = self.function(ca.dot(growth, self.x) / ca.sum1(self.x) if self.in_shares else ca.SX(0))
        self.never_negative = np.array([self._cannot_cross_zero(raw, k) for k in range(len(given))], bool)
        self._integrator: ca.Function | None = None

    def setting(self, levels: Array, p: Array, when: float | None = None) -> Array:
        times = np.array([self.system.problem.time.start if when is None else when])
        initial, series = self.system.given_inputs(p)
        return np.concatenate(
            [times, levels, sample_all(series, times).ravel(), p, [1.0], initial[self.rows]]
        )

    def given(self, setting: Array) -> Array:
        return setting[self.factor_row + 1 :]

    def function(self, output: ca.SX) -> ca.Function:
        return ca.Function("steady", [self.x, self.symbols], [ca.densify(ca.vec(output.T))])

    def matrices(self, function: ca.Function, x: Array, setting: Array) -> Array:
        """A matrix with a row for each state, at each column of x."""
        values = tabulate(function, x, setting).T
        return values.reshape(len(values), len(self.rows), -1)

    def linearise(self, x: Array, setting: Array) -> tuple[Array, Array]:
        both = self.matrices(self._linear, x, setting)
        return both[:, :, 0], both[:, :, 1:]

    def conserved(self, rates: ca.Function) -> Array:
        """Orthonormal rows whose product with the states never changes."""
        samples = np.hstack([tabulate(rates, self.trials, setting) for setting in self.settings])
        samples = samples[:, np.isfinite(samples).all(axis=0)]
        sizes = np.abs(samples).max(axis=1, initial=0)
        sizes = np.where(sizes > 0, sizes, 1)
        strengths, directions = np.linalg.svd(samples.T / sizes)[1:]
        laws = directions[np.pad(strengths, (0, len(sizes) - len(strengths))) < 1e-11] / sizes
        return np.linalg.qr(laws.T)[0].T

    def polish(self, starts: Array, setting: Array, moving: Array | None = None) -> Array:
        """Newton's method from each column at once. Returns the columns that reached an equilibrium."""
        x, sizes = starts.T.copy(), self.sizes
        pending = np.arange(len(x))
        moving = np.ones(len(sizes)) if moving is None else moving
        for _ in range(_NEWTON_STEPS):
            residual, jacobian = self.linearise(x[pending].T, setting)
            alive = (
                np.isfinite(residual).all(axis=1)
                & np.isfinite(jacobian).all(axis=(1, 2))
                & (np.abs(x[pending]) < 1e15 * sizes).all(axis=1)
            )
            pending, residual, jacobian = pending[alive], residual[alive], jacobian[alive]
            scale = (np.abs(x[pending]) + 1e-6 * sizes) * moving
            scaled = jacobian * scale[:, None, :]
            rows = np.abs(scaled).max(axis=2, keepdims=True) + 1e-300
            step = (
                -(np.linalg.pinv(scaled / rows, rcond=1e-13) @ (residual[:, :, None] / rows))[:, :, 0] * scale
            )
            # No state crosses zero or leaps by more than a factor in one step.
            reach = 20 * np.abs(x[pending]) + sizes
            moved = np.maximum(
                x[pending] + step.clip(-reach, reach), np.where(self.never_negative, x[pending] / 50, -np.inf)
            )
            still = np.any(np.abs(moved - x[pending]) > 1e-13 * np.abs(moved) + 1e-3 * SPECK * sizes, axis=1)
            x[pending], pending = moved, pending[still]
            if not len(pending):
                break
        x[np.abs(x) < SPECK * sizes] = 0
        residual, jacobian = self.linearise(x.T, setting)
        terms = (np.nan_to_num(np.abs(jacobian), posinf=0) @ (np.abs(x) + 1e-2 * sizes)[:, :, None])[:, :, 0]
        return x[
            np.all(np.abs(residual) <= 1e-9 * terms, axis=1) & np.all(np.abs(x) < 1e12 * sizes, axis=1)
        ].T

    def describe(self, x: Array, setting: Array) -> Equilibrium:
        """Stability is judged within the conserved totals, along which nothing can move."""
        within = np.linalg.svd(np.vstack([self.laws, np.zeros(len(x))]))[2][len(self.laws) :].T
        jacobian = np.nan_to_num(self.matrices(self.slopes, x, setting)[0], posinf=1e30, neginf=-1e30)
        eigenvalues = np.linalg.eigvals(within.T @ jacobian @ within)
        lead, margin = self.lead(eigenvalues), 1e-11 * np.abs(eigenvalues).max(initial=0)
        stability = "stable" if lead < -margin else "unstable" if lead > margin else "neutral"
        return Equilibrium(x, eigenvalues, float(tabulate(self._growth, x, setting)[0, 0]), stability)

    def lead(self, eigenvalues: Array) -> float:
        """How fast the worst small disturbance grows."""
        rates = (np.abs(1 + self.step * eigenvalues) - 1) / self.step if self.step else eigenvalues.real
        return float(rates.max(initial=-np.inf))

    def travel(self, x: Array, setting: Array, length: float, moving: Array | None = None) -> Array:
        """The path from x at 100 even times, or as much of it as stays finite."""
        if self._integrator is None:
            pace = ca.SX.sym("pace", len(x))
            unit = ca.SX.sym("unit", len(x))
            ode = ca.substitute(pace * self.motion / self.sizes, self.x, unit * self.sizes)
            options = {
                "reltol": 1e-7,
                "abstol": 1e-16,
                "max_num_steps": 3000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            equations = {"x": unit, "p": ca.vertcat(self.symbols, pace), "ode": ode}
            self._integrator = ca.integrator(
                "travel", "cvodes", equations, 0, np.linspace(0.01, 1, 100).tolist(), options
            )
        try:
            with hushed():
                path = self._integrator(
                    x0=x / self.sizes,
                    p=np.append(setting, length * (np.ones(len(x)) if moving is None else moving)),
                )
        except RuntimeError:
            return x[:, None]
        states = np.column_stack([x, path["xf"].full() * self.sizes[:, None]])
        # The integrator's rounding would leak into the states that are held.
        return states if moving is None else np.where(moving[:, None] > 0, states, x[:, None])

    def settle(self, x: Array, setting: Array, moving: Array | None = None) -> Array | None:
        """The equilibrium that a run from x comes to, if it comes to one."""
        for power in range(7):
            x = self.travel(x, setting, self.system.problem.time.span * 10.0**power, moving)[:, -1]
            x = np.where(self.never_negative, x.clip(0), x)
            for found in self.polish(x[:, None], setting, moving).T:
                near = np.allclose(found / self.sizes, x / self.sizes, rtol=1e-3, atol=1e-6)
                # A slow epidemic lingers beside the equilibrium that it is leaving.
                if near and (
                    moving is not None
                    or power == 6
                    or np.array_equal(found > 0, x > 0)
                    or self.describe(found, setting).stability != "unstable"
                ):
                    return np.asarray(found)
        return None

    def _cannot_cross_zero(self, rates: ca.Function, index: int) -> bool:
        if self.names[index] in self.system.problem.compartments:
            return True
        trials = self.trials * 1e-3
        trials[index] = 0
        return bool(
            self.given(self.settings[0])[index] >= 0
            and not np.any(tabulate(rates, trials, self.settings[0])[index] < 0)
        )


def _driving_states(rates: ca.SX, x: ca.SX) -> list[int]:
    pattern = ca.jacobian_sparsity(rates, x)
    rows, columns = np.array(pattern.row(), int), np.array(pattern.get_col(), int)
    kept = np.arange(x.numel())
    while len(needed := np.unique(columns[np.isin(rows, kept)])) < len(kept):
        kept = needed
    return [int(row) for row in kept] or list(range(x.numel()))
