"""The variables that make up a plan, the limits on them, and the plan that their values mean."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiopt.dynamics.ledger import Measure
from epiopt.dynamics.plan import Plan, sample
from epiopt.dynamics.symbolic import Array, depends
from epiopt.dynamics.system import System, excess
from epiopt.dynamics.timeline import insides
from epiopt.problem.model import Control, Series
from epiopt.transcriptions.linear_forms import Forms
from epiopt.transcriptions.mesh import SHORTEST, Mesh
from epiopt.transcriptions.program import ROOM, Program

# The least level, as a share of its range, at which a control that is counted as on must run.
_LEAST_ON = 1e-3


@dataclass(frozen=True)
class Lever:
    """One control on one mesh. Each interval runs from the variable `first` to the variable `last`."""

    control: Control
    variables: Forms
    first: Array
    last: Array
    lower: Array
    upper: Array

    @property
    def stepped(self) -> bool:
        return bool(self.first[0] == self.last[0])

    def at(self, intervals: Array, shares: Array) -> Forms:
        opening = self.variables[self.first[intervals]]
        return (
            opening
            if self.stepped
            else opening * (1 - shares) + self.variables[self.last[intervals]] * shares
        )


def joined_by_lines(system: System) -> set[str]:
    """The free-form controls that lines serve better than steps, because they tend to vary smoothly."""

    def find() -> set[str]:
        problem = system.problem
        rules = [rule for rule in problem.constraints.values() if rule.at_all_times]
        limits = system.watched[[system.watches[excess(r.left, r.relation, r.right)] for r in rules], 0]
        moving = limits[
            np.flatnonzero(
                depends(limits, ca.vertcat(system.t, system.x, *system.corners.lifts.values()))
            ).tolist(),
            0,
        ]
        slopes = ca.jacobian(system.rates, system.u)
        chosen = set()
        for index, (name, control) in enumerate(problem.controls.items()):
            if control.free_form and not control.levels and not problem.time.step:
                level = system.u[index]
                curved = ca.depends_on(slopes[:, index], level) or ca.depends_on(
                    moving,
                    ca.vertcat(
                        level,
                        *(
                            parts
                            for k, parts in system.corners.lifts.items()
                            if ca.depends_on(system.corners.distances[k], level)
                        ),
                    ),
                )
                if control.max_change or (curved and not control.window):
                    chosen.add(name)
        return chosen

    return system.built("lines", find)


class Decisions:
    def __init__(self, program: Program, system: System, mesh: Mesh, sizes: Array) -> None:
        self.program, self.problem, self.mesh = program, system.problem, mesh
        self.inside = insides(mesh.knots, self.problem.time)
        self.span = mesh.knots[-1] - mesh.knots[0]
        # Variables that must take one of a few values, with those values.
        self.choices: list[tuple[Forms, Array]] = []
        self._switches: dict[str, tuple[Array, Forms, Forms]] = {}
        self._indicators: list[tuple[Lever, Forms, Forms]] = []
        self._add_dials()
        lines = joined_by_lines(system) - set(mesh.held)
        self.levers = {
            name: self._lever(name, control, size, name in lines)
            for (name, control), size in zip(self.problem.controls.items(), sizes, strict=True)
        }

    def _add_dials(self) -> None:
        mesh, start = self.mesh, self.mesh.knots[0]
        # Times count from the start, so that calendar years scale like any others.
        self.origins = np.array([0.0 if dial.kind == "interval" else start for dial in mesh.dials])
        lower, upper = (np.array([getattr(d, side) for d in mesh.dials]) for side in ("lower", "upper"))
        scale = self.span / np.abs(mesh.motion).max(axis=0).clip(1)
        self.dials = self.program.variables(scale, lower - self.origins, upper - self.origins)
        motion = mesh.motion * (lower < upper)
        self.knots = (self.dials + self.origins - mesh.settings).combined(motion) + mesh.knots
        self.lengths = self.knots[1:] - self.knots[:-1]
        events = np.flatnonzero(mesh.anchored)
        closing = np.flatnonzero(np.diff(motion[events], axis=0).any(axis=1))
        if len(mesh.dials) > 1:
            gaps = self.knots[events[closing + 1]] - self.knots[events[closing]]
            self.program.require(gaps, self.span, SHORTEST * self.problem.time.span, np.inf)

    def _lever(self, name: str, control: Control, size: float, lined: bool) -> Lever:
        time, count = self.problem.time, len(self.mesh)
        opens, closes = control.window or (-np.inf, np.inf)
        pinned = np.where((self.inside < opens) | (self.inside >= closes), control.off, np.nan)
        if name in self.mesh.held:
            pinned = np.where(np.isnan(pinned), self.mesh.held[name], pinned)
        if lined:
            first = np.arange(count)
            pinned = np.fmin(np.append(pinned, np.nan), np.append(np.nan, pinned))
            if control.max_change and control.baseline is not None and np.isnan(pinned[0]):
                pinned[0] = np.clip(control.baseline, control.lower, control.upper)
        else:
            period = np.floor((self.inside - time.start) / (control.every or np.inf))
            period = np.arange(count) if control.free_form else period
            opens_piece = np.append(True, (np.diff(period) > 0) | np.diff(np.isnan(pinned)))
            first, pinned = np.cumsum(opens_piece) - 1, pinned[opens_piece]
        lower, upper = (np.where(np.isnan(pinned), bound, pinned) for bound in (control.lower, control.upper))
        variables = self.program.variables(np.full(len(pinned), size), lower, upper)
        lever = Lever(control, variables, first, first + lined, lower, upper)
        if control.levels:
            self.choices.append((variables, np.array(control.levels)))
        if control.max_change:
            self._limit_change(lever, control.max_change, size)
        return lever

    def _limit_change(self, lever: Lever, most: float, size: float) -> None:
        control, levels = lever.control, lever.variables
        changes = levels[1:] - levels[:-1]
        if lever.stepped:
            if control.baseline is not None and lever.lower[0] < lever.upper[0]:
                changes = Forms.stack([levels[:1] - control.baseline, changes])
            step = most * (control.every or self.problem.time.step or 0)
            self.program.require(changes, size, -step, step)
            return
        for sign in (1.0, -1.0):
            self.program.require(changes * sign - self.lengths * most, size, -np.inf, 0)

    def count(self, measure: Measure) -> Forms:
        """The number of periods in which a control is on, or comes on."""
        name = list(self.levers)[measure.index]
        if name not in self._switches:
            self._switches[name] = self._add_switches(self.levers[name])
        inside, on, came_on = self._switches[name]
        chosen = (inside >= measure.first) & (inside < measure.last)
        return (on if measure.kind == "uses" else came_on)[chosen].total()

    def _add_switches(self, lever: Lever) -> tuple[Array, Forms, Forms]:
        program, control, count = self.program, lever.control, len(lever.variables)
        width, above = control.upper - control.lower, lever.variables - control.lower
        ones = np.ones(count)
        if len(control.levels) == 2 or width == 0:
            on = above * (1 / (width or 1))
        else:
            on = program.variables(ones, 0, (lever.upper > control.lower) * 1.0)
            least = control.levels[1] - control.lower if control.levels else _LEAST_ON * width
            program.require(above - on * width, width, -np.inf, ROOM * width)
            program.require(above - on * least, width, -ROOM * width, np.inf)
            self.choices.append((on, np.array([0.0, 1.0])))
            self._indicators.append((lever, on, above * (1 / least)))
        before = Forms.stack([Forms.constant(ones[:1] * (control.usual > control.off)), on[:-1]])
        came_on = program.variables(ones, 0, 1)
        program.require(came_on - on + before, 1, -ROOM, np.inf)
        program.require(Forms.stack([came_on - on, came_on + before - 1.0]), 1, -np.inf, ROOM)
        return self.inside[np.searchsorted(lever.first, np.arange(count))], on, came_on

    def settings_for(self, plan: Plan) -> Array:
        wanted = {
            "end": lambda _: plan.end,
            "interval": lambda d: plan.intervals[d.subject],
            **dict.fromkeys(("switch", "crest"), lambda d: d.value),
        }
        return np.array(
            [np.clip(wanted[dial.kind](dial), dial.lower, dial.upper) for dial in self.mesh.dials]
        )

    def write(self, plan: Plan, columns: Array) -> None:
        """Set the columns of the dials and controls to the nearest that this mesh has to a plan."""
        settings = self.settings_for(plan)
        columns[self.dials.columns] = (settings - self.origins) / self.dials.weights
        knots = self.knots.at(columns)
        knots = knots[0] + (knots - knots[0]) * (plan.end - knots[0]) / (knots[-1] - knots[0])
        for name, lever in self.levers.items():
            if lever.stepped:
                middles = sample(plan[name], (knots[:-1] + knots[1:]) / 2)
                levels = np.bincount(lever.first, middles) / np.bincount(lever.first)
            else:
                levels = sample(plan[name], knots)
            columns[lever.variables.columns] = levels.clip(lever.lower, lever.upper) / lever.variables.weights
        for _, on, strength in self._indicators:
            columns[on.columns] = strength.at(columns) > 0.5

    def turned_mesh(self, columns: Array) -> Mesh:
        dials = self.mesh.dials
        settings = self.dials.at(columns) + self.origins
        lower, upper = np.array([d.lower for d in dials]), np.array([d.upper for d in dials])
        return self.mesh.turned(_onto_bounds(settings, lower, upper, 1e-15 * np.abs(settings)))

    def levels(self, name: str, columns: Array) -> Array:
        lever = self.levers[name]
        levels = lever.variables.at(columns)
        for on in (on for owner, on, _ in self._indicators if owner is lever):
            levels = np.where(on.at(columns) < 1e-7, lever.lower, levels)
        for exact in lever.control.levels:
            levels[np.abs(levels - exact) <= 1e-12 * lever.variables.weights] = exact
        return _onto_bounds(levels, lever.lower, lever.upper, 1e-14 * lever.variables.weights)

    def read(self, columns: Array) -> Plan:
        mesh = self.turned_mesh(columns)
        schedules = {}
        for name, lever in self.levers.items():
            levels, times = self.levels(name, columns), mesh.knots
            if lever.stepped:
                times = times[np.searchsorted(lever.first, np.arange(len(levels)))]
            schedules[name] = _schedule(times, levels, lever, mesh, self.problem.time.span)
        return Plan(schedules, mesh.dials[0].value, mesh.intervals)


def _onto_bounds(values: Array, lower: Array, upper: Array, rounding: Array) -> Array:
    return np.where(values <= lower + rounding, lower, np.where(values >= upper - rounding, upper, values))


def _schedule(times: Array, levels: Array, lever: Lever, mesh: Mesh, span: float) -> Series:
    if lever.control.free_form and lever.stepped:
        # An arc that the optimiser has squeezed shut is no part of the plan.
        kept = np.diff(times, append=mesh.knots[-1]) > 10 * SHORTEST * span
        if mesh.held and kept.any():
            times, levels = np.append(times[0], times[kept][1:]), levels[kept]
        kept = np.append(True, np.diff(levels) != 0)
        times, levels = times[kept], levels[kept]
    elif not lever.stepped:
        changes = np.diff(levels) != 0
        kept = np.append(True, changes) | np.append(changes, True)
        times, levels = times[kept], levels[kept]
    return Series(tuple(times.tolist()), tuple(levels.tolist()), "step" if lever.stepped else "linear")
