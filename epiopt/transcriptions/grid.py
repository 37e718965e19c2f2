"""The states on a mesh, tied together by the dynamics."""

import itertools

import casadi as ca
import numpy as np
from scipy import sparse

from epiopt.dynamics.plan import Plan
from epiopt.dynamics.simulation import lay_course
from epiopt.dynamics.symbolic import Array, column, tabulate
from epiopt.dynamics.system import System
from epiopt.dynamics.timeline import nudge
from epiopt.problem.model import Series
from epiopt.transcriptions.decisions import Decisions
from epiopt.transcriptions.linear_forms import Forms
from epiopt.transcriptions.program import Element, Program
from epiopt.transcriptions.scales import Scales
from epiopt.transcriptions.schemes import Scheme


class Grid:
    """A node holds one value of the states. A point is a node as one interval sees it.

    Points are numbered interval by interval. The point `origin`, after all others, is the
    initial state before any campaign.
    """

    def __init__(
        self, program: Program, system: System, decisions: Decisions, scheme: Scheme, scales: Scales
    ):
        self.program, self.system, self.decisions, self.scheme = program, system, decisions, scheme
        mesh, time = decisions.mesh, system.problem.time
        idle = {name: Series((time.start,), (0.0,)) for name in system.problem.controls}
        self.course = lay_course(
            system, Plan(idle, mesh.knots[-1], mesh.intervals), program.parameters, mesh.knots
        )
        count, self.per_interval = len(mesh), len(scheme.nodes)
        self.origin = count * self.per_interval
        self.interval = np.append(np.repeat(np.arange(count), self.per_interval), 0)
        self.share = np.append(np.tile(scheme.nodes, count), 0.0)
        self.jumps = np.array(sorted(self.course.campaigns), int)
        is_new = self.share > 0
        is_new[self.jumps * self.per_interval] = True
        self.node = np.append(np.cumsum(is_new[:-1]), 0)
        self.node_point = np.append(self.origin, np.flatnonzero(is_new))
        self.times = mesh.knots[self.interval] + self.share * np.diff(mesh.knots)[self.interval]

        self.sizes, lower = scales.at((self.times[self.node_point] - time.start) / decisions.span)
        upper = np.full(self.sizes.shape, np.inf)
        lower[0] = upper[0] = system.inputs(program.parameters)[0]
        self.states = program.variables(self.sizes, lower.ravel(), upper.ravel())
        self._add_lifts(scales)
        defects = np.append(self._add_dynamics(), self._add_campaigns()).astype(int)
        reached = self.node[np.append(self.stage_points + scheme.explicit, self.jumps * self.per_interval)]
        # In the order of the states that they fix, which are all but the initial ones.
        self.defect_rows = defects.reshape(-1, system.nx)[np.argsort(reached)].ravel()

    def states_at(self, nodes: Array) -> Forms:
        return self.states[nodes[:, None] * self.system.nx + np.arange(self.system.nx)]

    def time_at(self, points: Array) -> Forms:
        interval, share = self.interval[points], self.share[points]
        inwards = nudge(self.system) * (
            (share == 0) * 1.0 + (share == 1) * (1 if self.system.problem.time.step else -1)
        )
        return self.decisions.knots[interval] + self.decisions.lengths[interval] * share + inwards

    def inputs_at(self, points: Array, share: Array | None = None) -> list[Forms]:
        """The controls and series at each point, or at another share of the point's interval."""
        course, decisions = self.course, self.decisions
        interval, share = self.interval[points], self.share[points] if share is None else share
        inputs = [lever.at(interval, share) for lever in decisions.levers.values()]
        if self.system.problem.series:
            elapsed = decisions.knots[interval] + decisions.lengths[interval] * share - course.knots[interval]
            slopes = (course.closing - course.opening) / np.diff(course.knots)
            inputs += [
                elapsed * slope[interval] + opening[interval]
                for opening, slope in zip(
                    course.opening[self.system.nu :], slopes[self.system.nu :], strict=True
                )
            ]
        return inputs + [lift[points] for lift in self.lifts]

    def z_at(self, points: Array, *extras: Forms, nodes: Array | None = None) -> Forms:
        """The model's argument at each point, followed by the extras, point by point."""
        states = self.states_at(self.node[points] if nodes is None else nodes)
        parts = [self.time_at(points), states, *self.inputs_at(points), *extras]
        firsts = np.cumsum([0, *map(len, parts)])
        order = [np.arange(a, b).reshape(len(points), -1) for a, b in itertools.pairwise(firsts)]
        return Forms.stack(parts)[np.hstack(order)]

    def gained(self, integral: int, first: int, last: int) -> Forms:
        """An integral between two knots, with the campaigns at the first and not those at the last."""
        stages, width = len(self.scheme.stages), self.system.rates.numel()
        steady = self.gains[np.arange(first * stages, last * stages) * width + self.system.nx + integral]
        parts = [steady * np.tile(self.scheme.weights, last - first)]
        if len(self.jumps):
            parts.append(
                self.jump_use.outputs(
                    self.system.nx + integral, np.flatnonzero((self.jumps >= first) & (self.jumps < last))
                )
            )
        return Forms.stack(parts).total()

    def _add_lifts(self, scales: Scales) -> None:
        """For each lifted corner, the parts of its distance above and below zero, at every point."""
        system, corners, points = self.system, self.system.corners, np.arange(self.origin + 1)
        sizes = scales.corners[list(corners.lifts)]
        self.lifts = [self.program.variables(np.full(len(points), size), 0) for size in np.repeat(sizes, 2)]
        if not self.lifts:
            return

        def make() -> Element:
            rows = [
                (a - b - corners.distances[k], a * b / corners.widths[k] - corners.widths[k] / 4)
                for k, parts in corners.lifts.items()
                for a, b in [ca.vertsplit(parts)]
            ]
            return Element(
                system.z, system.p, system.between_campaigns(column(value for pair in rows for value in pair))
            )

        self.lift_use = use = self.program.apply(system.built("lifts", make), self.z_at(points))
        for index, size in enumerate(sizes):
            self.program.require(use.outputs(2 * index, points), size)
            self.program.require(use.outputs(2 * index + 1, points), size, -np.inf, 0)

    def start_lifts(self, columns: Array) -> None:
        """Set the lifts to suit the other columns, in order, since a corner may lie within another."""
        system, points = self.system, np.arange(self.origin + 1)
        distances = system.function("distances", lambda: column(system.corners.distances))
        for corner, above, below in zip(system.corners.lifts, self.lifts[::2], self.lifts[1::2], strict=True):
            distance = tabulate(
                distances, self.z_at(points).at(columns).reshape(len(points), -1).T, self.program.parameters
            )[corner]
            size = np.hypot(distance, self.program.parameters[corner] / 2)
            columns[above.columns], columns[below.columns] = (
                (size + distance) / 2 / above.weights,
                (size - distance) / 2 / below.weights,
            )

    def _gains(self, points: Array) -> Forms:
        """What the states and integrals gain at each stage."""
        system, scheme, count = self.system, self.scheme, len(points)
        if scheme.maps is not None:
            inputs = self.z_at(points)[
                np.arange(count)[:, None] * system.z.numel() + 1 + np.arange(system.nx + system.nu)
            ]
            return (
                inputs.combined(sparse.block_diag(list(scheme.maps[:, :, :-1])))
                + scheme.maps[:, :, -1].ravel()
            )
        if scheme.name == "runge-kutta":
            ends = zip(self.inputs_at(points, np.ones(count)), self.inputs_at(points), strict=True)
            changes = [closing - opening for closing, opening in ends]
        else:
            changes = [Forms.constant(np.zeros(count * (system.z.numel() - 1 - system.nx)))]
        inputs = self.z_at(points, self.decisions.lengths[self.interval[points]], *changes)
        self.stage_use = self.program.apply(scheme.increment(system), inputs)
        return self.stage_use.outputs(np.arange(system.rates.numel()), np.arange(count)[:, None])

    def _add_dynamics(self) -> Array:
        scheme, nx = self.scheme, self.system.nx
        openings = np.arange(len(self.decisions.mesh)) * self.per_interval
        self.stage_points = points = (openings[:, None] + scheme.stages).ravel()
        interval, self.gains = self.interval[points], self._gains(points)
        defects = (
            self.gains[np.arange(len(points))[:, None] * self.system.rates.numel() + np.arange(nx)] * -1.0
        )
        for node, weights in enumerate(scheme.differences.T):
            factors = np.repeat(np.tile(weights, len(openings)), nx)
            defects = defects + self.states_at(self.node[openings[interval] + node]) * factors
        return self.program.require(
            defects, self.sizes[self.node[openings[interval] + self.per_interval - 1]].ravel()
        )

    def _add_campaigns(self) -> Array:
        if not len(self.jumps):
            return np.zeros(0, int)
        system, points = self.system, self.jumps * self.per_interval
        after, active = self.node[points], np.array([self.course.campaigns[knot] for knot in self.jumps])
        element = system.built(
            "jump", lambda: Element(ca.vertcat(system.z, system.active), system.p, system.impulse)
        )
        self.jump_use = self.program.apply(
            element, self.z_at(points, Forms.constant(active), nodes=after - 1)
        )
        moved = self.jump_use.outputs(np.arange(system.nx), np.arange(len(points))[:, None])
        return self.program.require(
            self.states_at(after) - self.states_at(after - 1) - moved, self.sizes[after].ravel()
        )
