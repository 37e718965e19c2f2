"""Single shooting: the states are stepped out from the decisions, so only those remain as variables."""

from dataclasses import replace

import casadi as ca
import numpy as np

from epiopt.backends.nlp import Bounds, Nlp, Point
from epiopt.transcriptions.program import as_casadi
from epiopt.transcriptions.transcript import Transcript


class Condensed:
    """A transcript with an explicit scheme, seen without its states. Its derivatives are the full
    ones, projected.
    """

    def __init__(self, transcript: Transcript) -> None:
        program = transcript.program
        full, size = program.nlp, len(program.variable_columns)
        states = transcript.state_places.ravel()
        self.kept = np.setdiff1d(np.arange(size), states)
        self.rows = np.setdiff1d(np.arange(program.height), transcript.grid.defect_rows)
        kept, rows = self.kept.tolist(), self.rows.tolist()
        moving, defects = states[transcript.system.nx :].tolist(), transcript.grid.defect_rows.tolist()

        v, unused = ca.MX.sym("v", len(kept)), ca.MX.sym("p", 0)
        sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("lambda", len(rows))
        w = ca.vertcat(v, _roll_out(transcript, self.kept, v))[
            np.argsort(np.append(self.kept, states)).tolist()
        ]
        f, g = full.values(w, unused)
        gradient, jacobian = full.gradient(w, unused)[1], full.jacobian(w, unused)[1]
        steps, limits = jacobian[defects, :], jacobian[rows, :]
        response = -ca.solve(steps[:, moving], ca.densify(steps[:, kept]), "csparse")
        basis = ca.vertcat(ca.MX.eye(len(kept)), response)
        order = kept + moving
        pull = sigma * gradient + limits.T @ multipliers
        adjoints = -ca.solve(steps[:, moving].T, pull[moving], "csparse")
        every = ca.vertcat(multipliers, adjoints)[np.argsort(rows + defects).tolist()]
        assert full.hessian
        curvature = ca.triu2symm(full.hessian(w, unused, sigma, every))[order, order]
        # A backward sweep for each of a few rows is cheaper than the states' response to every decision.
        slopes = ca.jacobian(g[rows, 0], v) if len(rows) <= 3 else limits[:, order] @ basis
        self.nlp = Nlp(
            ca.Function("nlp", [v, unused], [f, g[rows, 0]], ["x", "p"], ["f", "g"]),
            ca.Function("grad_f", [v, unused], [f, ca.densify(ca.gradient(f, v))]),
            ca.Function("jac_g", [v, unused], [g[rows, 0], slopes]),
            ca.Function(
                "hess_lag", [v, unused, sigma, multipliers], [ca.triu(basis.T @ (curvature @ basis))]
            ),
        )
        self._states = ca.Function("states", [v], [w])
        self._adjoints = ca.Function("adjoints", [v, sigma, multipliers], [every])

    def narrow(self, bounds: Bounds, point: Point) -> tuple[Bounds, Point]:
        kept, rows = self.kept, self.rows
        narrow = replace(point, variables=point.variables[kept])
        if point.multipliers is not None and point.bound_multipliers is not None:
            narrow = replace(
                narrow, multipliers=point.multipliers[rows], bound_multipliers=point.bound_multipliers[kept]
            )
        return Bounds(
            bounds.lower[kept], bounds.upper[kept], bounds.row_lower[rows], bounds.row_upper[rows]
        ), narrow

    def widen(self, point: Point) -> Point:
        variables = self._states(point.variables).full().ravel()
        if point.multipliers is None or point.bound_multipliers is None or not np.all(np.isfinite(variables)):
            return replace(point, variables=variables, multipliers=None, bound_multipliers=None)
        at_bounds = np.zeros(len(variables))
        at_bounds[self.kept] = point.bound_multipliers
        multipliers = self._adjoints(point.variables, 1, point.multipliers).full().ravel()
        return replace(point, variables=variables, multipliers=multipliers, bound_multipliers=at_bounds)


def _roll_out(transcript: Transcript, kept: np.ndarray, decisions: ca.MX) -> ca.MX:
    """The scaled states at every node."""
    system, grid, program = transcript.system, transcript.grid, transcript.program
    use, count = grid.stage_use, len(transcript.mesh)

    def make_step() -> ca.Function:
        state, rest = ca.SX.sym("state", system.nx), ca.SX.sym("rest", use.element.inputs.numel())

        def at(x: ca.SX) -> ca.SX:
            return ca.vertcat(rest[0], x, rest[1 + system.nx :])

        jump = system.impulse_function(at(state)[: system.z.numel()], system.p, system.active)
        opening = state + jump[: system.nx]
        closing = opening + use.element.value(at(opening), system.p)[: system.nx]
        return ca.Function("step", [state, rest, system.active, system.p], [closing, opening])

    gather = as_casadi(use.inputs.matrix(program.width)[:, program.variable_columns[kept]])
    rest = ca.reshape(gather @ decisions + use.inputs.offset, -1, count)
    active = np.zeros((system.active.numel(), count))
    for knot, happening in grid.course.campaigns.items():
        active[:, knot] = happening
    initial = system.inputs(program.parameters)[0]
    step = system.built(("roll", transcript.scheme.name), make_step)
    closings, openings = step.mapaccum("roll", count, {"base": -1})(initial, rest, active, program.parameters)
    points = grid.node_point[1:]
    nodes = ca.horzcat(openings, closings)[
        :, (grid.interval[points] + count * (grid.share[points] == 1)).tolist()
    ]
    return ca.vertcat(initial, ca.vec(nodes)) / grid.states.weights
