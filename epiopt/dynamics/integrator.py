"""CVODES over one smooth stretch of time. It shares no discretisation with any optimiser."""

import casadi as ca
import numpy as np

from epiopt.dynamics.buffers import Buffered
from epiopt.dynamics.symbolic import Array, hushed, tabulate
from epiopt.dynamics.system import System
from epiopt.dynamics.timeline import nudge

RUNAWAY = 1e100
# Absolute tolerances, relative to each quantity's size. The first follows an infection through the
# deepest trough; the others serve models in which rounding noise would stall it.
_FLOORS = (1e-30, 1e-13, 1e-9)
# The steps allowed for a stretch grow with the accuracy as a fifth-order method's needs do.
_STEPS = 300
_OUTPUTS = (4, 16, 64, 256)


class Stalled(Exception):
    """The integrator could not get through a stretch."""


class Integrator:
    """Advances y = (states, integrals, integrals of the guarded expressions)."""

    def __init__(self, system: System, guarded: list[int], tolerance: float) -> None:
        # Sensitivities pass through zero and cancel, which the deepest floor cannot follow.
        self.first_floor = int(system.nx > len(system.position))
        self.tolerance, self.floor = tolerance, self.first_floor
        inputs = system.z[1 + system.nx :]
        first, last = ca.SX.sym("first", inputs.numel()), ca.SX.sym("last", inputs.numel())
        share, start, length = ca.SX.sym("share"), ca.SX.sym("start"), ca.SX.sym("length")
        t = start + share * length
        if margin := nudge(system):
            t = ca.fmin(ca.fmax(t, start + margin), start + length - margin)
        rates = ca.Function(
            "rates", [system.z, system.p], [ca.vertcat(system.rates, system.watched[guarded, 0])]
        )
        # CVODES takes one absolute tolerance, so it sees each quantity relative to its size.
        self.sizes = _sizes(system, rates, system.stated)
        y = ca.SX.sym("y", len(self.sizes))
        z = ca.vertcat(t, (y * self.sizes)[: system.nx], first + share * (last - first))
        settings = ca.vertcat(start, length, first, last, system.p)
        self.equations = {"t": share, "x": y, "p": settings, "ode": length * rates(z, system.p) / self.sizes}
        self._solvers: dict[tuple[int, int], Buffered] = {}

    def advance(self, y: Array, settings: Array, outputs: int = 1) -> tuple[Array, Array]:
        """Shares of the stretch and y at each. `settings` is (start, length, inputs at both ends, p)."""
        count = 1 if outputs == 1 else next((n for n in _OUTPUTS if n >= outputs), _OUTPUTS[-1])
        # Transients follow breaks, so extra outputs crowd the start.
        shares = (
            np.concatenate([4.0 ** np.arange(-5, 0) if count > 1 else [], np.arange(1, count + 1)]) / count
        )
        for floor in range(self.floor, len(_FLOORS)):
            solver = self._solver(floor, shares)
            try:
                with hushed():
                    ends = solver(y / self.sizes, [], settings)[0]
            except RuntimeError:
                continue
            path = (ends.reshape(len(shares), -1) * self.sizes).T
            if np.all(np.abs(path) < RUNAWAY):
                self.floor = floor
                return shares, path
            break
        raise Stalled

    def _solver(self, floor: int, shares: Array) -> Buffered:
        key = (floor, len(shares))
        if key not in self._solvers:
            options = {
                "reltol": self.tolerance,
                "abstol": _FLOORS[floor],
                "max_num_steps": int(_STEPS * (1 + 2 * floor) * self.tolerance**-0.17)
                // int(len(shares) ** 0.5),
                "linear_solver": "csparse",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            solver = ca.integrator("replay", "cvodes", self.equations, 0, list(shares), options)
            self._solvers[key] = Buffered(solver)
        return self._solvers[key]


def _sizes(system: System, rates: ca.Function, p: Array) -> Array:
    """A rough size for each quantity: its initial value, or what it could gain over the run."""
    problem = system.problem
    initial, series = system.inputs(p)
    present = np.abs(initial[initial != 0])
    states = np.where(initial != 0, initial, present.min() if len(present) else 1.0)
    controls = [np.clip(1.0, c.lower, c.upper) * 0.7 + c.off * 0.3 for c in problem.controls.values()]
    z = np.concatenate(
        [[problem.time.start + problem.time.span / 3], states, controls, [max(s.values) for s in series]]
    )
    gains = np.abs(tabulate(rates, z, p).ravel()) * problem.time.span
    sizes = np.where(np.isfinite(gains) & (gains > 0), gains, 1.0)
    sizes[: system.nx] = np.where(
        initial != 0, np.abs(initial), np.minimum(sizes[: system.nx], np.abs(states))
    )
    # Powers of two scale without rounding.
    return 2.0 ** np.round(np.log2(sizes))
