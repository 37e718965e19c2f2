"""ReVelle, Lynn and Feldmann's simplification: freeze what is prescribed, and step the linear rest
exactly.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from epiopt.dynamics.plan import sample_all
from epiopt.dynamics.simulation import NO_PARAMETERS
from epiopt.dynamics.symbolic import Array, column, tabulate
from epiopt.dynamics.system import System
from epiopt.problem.errors import Refusal
from epiopt.problem.expressions import Call, Expression, Number, walk, written
from epiopt.problem.model import Frozen, SeriesParameter

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


class Linearisation:
    """`system` is the model with each prescribed state, and each sum that follows from those, at its mean
    in every interval. `maps[k] @ (states, controls, 1)` is what the states and integrals gain in interval k.
    """

    def __init__(self, original: System, knots: Array) -> None:
        self.original, self.knots = original, knots
        self.prescribed = list(original.problem.paths)
        self.series = original.inputs(NO_PARAMETERS)[1]
        means = {
            name: self._mean(original.expression(path.target))
            for name, path in original.problem.paths.items()
        }
        followers = self._followers()
        trial = self._frozen({**means, **dict.fromkeys(followers, np.ones(len(knots) - 1))})
        # A sum that enters linearly is left exact.
        slopes = ca.jacobian(trial.rates, ca.vertcat(trial.x, trial.u))
        means |= {name: self._follow(name) for name in followers if ca.depends_on(slopes, trial.values[name])}
        self.system = self._frozen(means)
        self._require_linear()
        self.maps = self._exact_maps()

    def _points(self, times: Array, inside: Array | None = None) -> Array:
        blank = np.zeros((self.original.nx + self.original.nu, len(times)))
        return np.vstack([times, blank, sample_all(self.series, times, inside)])

    def _quadrature(self) -> Array:
        return (self.knots[:-1, None] + np.diff(self.knots)[:, None] * _NODES).ravel()

    def _mean(self, scheduled: ca.SX) -> Array:
        values = tabulate(
            ca.Function("scheduled", [self.original.z], [scheduled]), self._points(self._quadrature())
        )
        return values.reshape(-1, len(_NODES)) @ _WEIGHTS

    def _followers(self) -> list[str]:
        """Sums of states, such as the population, whose change depends on themselves and the
        prescribed alone.
        """
        system, found = self.original, []
        others = [k for name, k in system.position.items() if name not in self.prescribed]
        sizes = np.abs(system.inputs(NO_PARAMETERS)[0])
        points = self._points(self._quadrature()[::5])
        random = np.random.default_rng(0).uniform(0.5, 1.5, (system.nx + system.nu, points.shape[1]))
        points[1 : 1 + len(random)] = (
            random * np.append(sizes + sizes.mean() / 10 + 1e-9, np.full(system.nu, 0.5))[:, None]
        )
        for name in (*system.problem.running, *(n for n in system.position if n not in self.prescribed)):
            weights = ca.jacobian(system.values[name], system.x)
            if (
                name in system.problem.flows
                or ca.depends_on(weights, system.z)
                or ca.depends_on(system.values[name], ca.vertcat(system.t, system.u, system.s))
            ):
                continue
            direction = np.append(ca.evalf(weights).full().ravel()[others], np.zeros(system.nu))
            if not direction.any():
                continue
            slopes = ca.jacobian(system.rates[: system.nx], ca.vertcat(system.x[others, 0], system.u))
            outputs = ca.densify(ca.horzcat(weights @ slopes, ca.fabs(weights) @ ca.fabs(slopes)).T)
            change, size = np.vsplit(tabulate(ca.Function("change", [system.z], [outputs]), points), 2)
            across = change - np.outer(direction, direction @ change) / (direction @ direction)
            if np.all(
                np.abs(across) <= 1e-9 * (size + np.abs(change).max(axis=0) * (direction != 0)[:, None])
            ):
                found.append(name)
        return found

    def _follow(self, name: str) -> Array:
        """The mean of a follower in each interval, from its own equation."""
        system = self.original
        weights = ca.jacobian(system.values[name], system.x)
        initial, level = system.inputs(NO_PARAMETERS)[0], ca.SX.sym("level")
        # Any states with the right sum will do, since its change depends on nothing else.
        states = ca.SX(initial + np.abs(initial).mean() / 10)
        for state, path in system.problem.paths.items():
            states[system.position[state]] = system.expression(path.target)
        carrier = next(k for n, k in system.position.items() if n not in self.prescribed and weights[k].nnz())
        states[carrier] += (level - ca.substitute(system.values[name], system.x, states)) / weights[carrier]
        slope = ca.Function(
            "slope", [system.z, level], [ca.substitute(weights @ system.rates[: system.nx], system.x, states)]
        )
        value, means = float(ca.evalf(ca.substitute(system.values[name], system.x, ca.SX(initial)))), []
        for start, end in zip(self.knots, self.knots[1:], strict=False):

            def change(t: float, y: Array, middle: float = (start + end) / 2) -> list[float]:
                return [float(slope(self._points(np.array([t]), np.array([middle])), y[0])), y[0]]

            value, area = solve_ivp(
                change, (start, end), [value, 0], "LSODA", rtol=1e-10, atol=1e-12 * (abs(value) or 1)
            ).y[:, -1]
            means.append(area / (end - start))
        return np.array(means)

    def _frozen(self, means: dict[str, Array]) -> System:
        problem = self.original.started_problem()
        times = tuple(self.knots[:-1].tolist())
        series = {
            f"mean of {name}" if name in problem.states else name: SeriesParameter(
                times, tuple(map(Number, values.tolist())), "step"
            )
            for name, values in means.items()
        }
        running = Frozen({name: formula for name, formula in problem.running.items() if name not in means})
        system = System(replace(problem, series=Frozen({**problem.series, **series}), running=running))
        states = [name for name in means if name in problem.states]
        self.swap = [
            column(system.values[name] for name in states),
            column(system.values[f"mean of {name}"] for name in states),
        ]
        system.rates = ca.substitute(system.rates, *self.swap)
        system.values |= {name: system.values[f"mean of {name}"] for name in states}
        return system

    def _require_linear(self) -> None:
        system = self.system
        problem, unknowns = system.problem, ca.vertcat(system.x, system.u)

        def bends(expression: Expression, freeze: bool) -> bool:
            value = system.expression(expression)
            return not ca.is_linear(ca.substitute(value, *self.swap) if freeze else value, unknowns)

        places = {
            f"{'flows' if n in problem.flows else 'definitions'}.{n}": f for n, f in problem.running.items()
        }
        places |= {f"derivatives.{name}": formula for name, formula in problem.derivatives.items()}
        places |= {
            f"flows.{n}.to": Call("*", (s, problem.running[n]))
            for n, f in problem.flows.items()
            for s in f.shares.values()
            if not isinstance(s, Number)
        }
        places |= {written(integral): integral.arguments[0] for integral in system.integrals}
        hint = (
            "Prescribe one of its states under [paths], "
            "give the control in people per unit time, or use --solver auto."
        )
        for key, formula in places.items() if not ca.is_linear(system.rates, unknowns) else ():
            if bends(formula, True):
                term = [node for node in walk(formula) if bends(node, True)][-1]
                raise Refusal(f"the term '{written(term)}' is not linear", hint, key, problem.origin)
        for watch, index in system.watches.items():
            if not ca.is_linear(system.watched[index], unknowns):
                raise Refusal(
                    f"the term '{written(watch)}' is not linear", hint, "constraints", problem.origin
                )

    def _exact_maps(self) -> Array:
        system = self.system
        nx, nu, rows = system.nx, system.nu, system.rates.numel()
        affine = ca.horzcat(ca.jacobian(system.rates, ca.vertcat(system.x, system.u)), system.rates)
        times = self._quadrature()
        z = np.vstack(
            [times, np.zeros((nx + nu, len(times))), sample_all(system.inputs(NO_PARAMETERS)[1], times)]
        )
        samples = tabulate(ca.Function("affine", [system.z], [ca.densify(ca.vec(affine.T))]), z)
        # Coefficients that vary within an interval, such as a discount, are taken at their means.
        means = (samples.reshape(rows, nx + nu + 1, -1, len(_NODES)) @ _WEIGHTS).transpose(2, 0, 1)
        maps = []
        for matrix, length in zip(means, np.diff(self.knots), strict=True):
            # The corner of this exponential is the integral of (states, controls, 1) over the interval.
            block = np.zeros((2 * nx + nx, 2 * nx + nx))
            block[:nx, :nx], block[:nx, nx : 2 * nx], block[nx : 2 * nx, 2 * nx :] = (
                matrix[:nx, :nx] * length,
                np.eye(nx),
                np.eye(nx),
            )
            _, once, twice = np.hsplit(expm(block)[:nx], 3)
            mean_state = np.hstack([once, twice @ matrix[:nx, nx:] * length])
            maps.append(length * (matrix[:, :nx] @ mean_state + np.pad(matrix[:, nx:], ((0, 0), (nx, 0)))))
        return np.array(maps)
