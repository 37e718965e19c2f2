"""A whole problem on one mesh, as a nonlinear programme."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epiopt.backends.nlp import Bounds
from epiopt.dynamics.ledger import Ledger, Measure, Rule, ledger_for
from epiopt.dynamics.plan import Plan
from epiopt.dynamics.symbolic import Array, column
from epiopt.dynamics.system import System
from epiopt.dynamics.timeline import knot_at
from epiopt.transcriptions.decisions import Decisions
from epiopt.transcriptions.grid import Grid
from epiopt.transcriptions.linear_forms import Forms
from epiopt.transcriptions.mesh import Mesh
from epiopt.transcriptions.program import ROOM, Element, Program
from epiopt.transcriptions.scales import Scales
from epiopt.transcriptions.schemes import Scheme
from epiopt.transcriptions.watching import needs_of, observe, points_between, points_of

# The scaled objective is this large, since each variable moves only a small part of it.
OBJECTIVE_WEIGHT = 100.0


_BOUNDED_BELOW = ("peak", "starts", "uses")


@dataclass(frozen=True)
class Guess:
    plan: Plan
    times: Array
    states: Array


@dataclass(frozen=True)
class Adjustments:
    """What earlier replays have taught about how to pose the problem."""

    floors: frozenset[str] = frozenset()  # compartments that were seen to go negative
    # A quadratic in the final control levels that stands in for the logarithm of persistence().
    persistence: Array | None = None
    # A plan to stay near, and the price of straying from it, which steadies a flat optimum.
    tether: tuple[Plan, float] | None = None
    haste: float = 0.0  # a small price on the end time, to choose among equally good plans
    all_totals: bool = False  # whether totals that no goal or rule uses are modelled too


@dataclass(frozen=True)
class Limit:
    """The rows of one rule. They hold `excess / scale`, or for totals `(left - right) / scale`."""

    rule: Rule
    rows: Array
    scale: Array
    points: Array


class Transcript:
    def __init__(self, system: System, mesh: Mesh, scheme: Scheme, scales: Scales, adjustments: Adjustments):
        self.system, self.mesh, self.scheme, self.scales, self.adjustments = (
            system,
            mesh,
            scheme,
            scales,
            adjustments,
        )
        self.program = program = Program(scales.corners * scales.rounding)
        self.decisions = Decisions(program, system, mesh, scales.controls)
        self.grid = Grid(program, system, self.decisions, scheme, scales)
        self.ledger = ledger = ledger_for(system, mesh.knots[-1])
        # Helper variables, each with the forms whose largest value it should start from.
        self._helpers: list[tuple[Forms, Forms]] = []
        # Other forms of this programme that back ends have asked for.
        self.views: dict[str, Any] = {}
        self.peaks: list[tuple[Measure, Array, Array]] = []

        # Nothing would hold down the variable of a peak or a count that is only reported.
        self.idle = idle = {
            m for m in ledger.only_reported if m.kind in _BOUNDED_BELOW and not adjustments.all_totals
        }
        looks = {
            m: self._points_of(m)
            for m in ledger.measures
            if m.kind in ("before", "after", "peak") and m not in idle
        }
        guards = [(rule.watch or 0, self._path_points(rule)) for rule in ledger.paths]
        seen = observe(self.grid, [*guards, *((m.index, points) for m, points in looks.items())])
        self.paths = [
            self._add_path(r, g[1], values) for r, g, values in zip(ledger.paths, guards, seen, strict=False)
        ]
        self.floors = [self._add_floor(name) for name in sorted({*system.exposed, *adjustments.floors})]
        views = dict(zip(looks, zip(looks.values(), seen[len(guards) :], strict=True), strict=True))
        self.measures = Forms.stack(
            [Forms.constant(np.zeros(1)) if m in idle else self._measure(m, views) for m in ledger.measures]
        )

        totals = self._totals(ledger)
        self.objective, self.differences = totals[:1], totals[1:]
        self.totals = self._add_totals(ledger.rules)
        sign = system.problem.objective.sign if system.problem.objective else 1.0
        # One unit of the programme's objective, in the user's units.
        self.objective_unit = sign * scales.objective / OBJECTIVE_WEIGHT
        hurry = self.decisions.dials[:1] * (adjustments.haste * OBJECTIVE_WEIGHT / self.decisions.span)
        program.objective = self.objective * (1 / self.objective_unit) + hurry
        self.straying = Forms.stack([]), np.zeros(0)
        if adjustments.tether and system.nu:
            self._add_tether(*adjustments.tether)

    @cached_property
    def bounds(self) -> Bounds:
        return self.program.bounds

    @cached_property
    def state_places(self) -> Array:
        """Where the states stand among the variables, one row for each node. The first row is given."""
        return self.program.positions(self.grid.states).reshape(self.grid.sizes.shape)

    @cached_property
    def row_units(self) -> Array:
        """For each row, the change that would count as missing its limit by 100%."""
        units = np.ones(self.program.height)
        for limit in (*self.totals, *self.paths):
            units[limit.rows] = self.scales.limits[limit.rule.name] / limit.scale
        return units

    def lift_rails(self, states: Array) -> None:
        """Let these states go as far below zero as they will, here and in what takes over these scales."""
        self.scales = replace(self.scales, guide_rails=np.where(states, -np.inf, self.scales.guide_rails))
        self.bounds.lower[self.state_places[1:, states]] = -np.inf

    def restated(self, system: System, raised: Array, limits: Array) -> "Transcript":
        """The same programme for a problem whose totals' right sides are `raised`, with their rows
        moved by `limits`.
        """
        other = copy(self)
        other.system, other.ledger = system, ledger_for(system, self.mesh.knots[-1])
        other.differences, other.bounds = self.differences - raised, self.bounds.copy()
        for limit, change in zip(self.totals, limits, strict=True):
            other.bounds.row_lower[limit.rows] += change / limit.scale
            other.bounds.row_upper[limit.rows] += change / limit.scale
        return other

    def start_from(self, guess: Guess) -> Array:
        program, grid = self.program, self.grid
        columns = np.zeros(program.width)
        self.decisions.write(guess.plan, columns)
        times = grid.time_at(grid.node_point).at(columns)
        start = self.mesh.knots[0]
        times = start + (times - start) * (guess.plan.end - start) / (times[-1] - start)
        # A node that closes an interval comes before any campaign at its time.
        times -= (grid.share[grid.node_point] == 1) * 8 * self.system.problem.time.instant
        states = np.column_stack([np.interp(times, guess.times, values) for values in guess.states])
        columns[grid.states.columns] = states.ravel() / grid.states.weights
        grid.start_lifts(columns)
        bounds = program.bounds
        columns = program.columns(columns[program.variable_columns].clip(bounds.lower, bounds.upper))
        for helper, source in self._helpers:
            wanted = source.at(columns).reshape(len(helper), -1).max(axis=1)
            columns[helper.columns] = wanted / helper.weights
        return np.nan_to_num(columns[program.variable_columns])

    def guess_from(self, columns: Array) -> Guess:
        grid = self.grid
        knots = self.decisions.turned_mesh(columns).knots
        times = knots[grid.interval] * (1 - grid.share) + np.append(knots[1:], 0)[grid.interval] * grid.share
        states = grid.states.at(columns).reshape(-1, self.system.nx).T
        return Guess(self.decisions.read(columns), times[grid.node_point], states)

    def _add_tether(self, plan: Plan, price: float) -> None:
        """The price falls on the mean square of the controls' departures, each as a share of its size."""
        centre, level, levers = (
            np.zeros(self.program.width),
            ca.SX.sym("level"),
            self.decisions.levers.values(),
        )
        self.decisions.write(plan, centre)
        shares = Forms.stack([lever.variables * (1 / lever.variables.weights) for lever in levers])
        prices = np.concatenate(
            [np.full(len(lever.variables), price / len(lever.variables) / len(levers)) for lever in levers]
        )
        self.straying = shares - shares.at(centre), prices
        square = self.system.built("square", lambda: Element(level, self.system.p, level**2))
        squares = self.program.apply(square, self.straying[0]).outputs(0, np.arange(len(prices)))
        self.program.objective += (squares * (prices / abs(self.objective_unit))).total()

    def tether_pull(self, columns: Array) -> float:
        """The slope that the tether holds back, which the problem itself could still gain along."""
        departures, prices = self.straying
        return float(2 * prices @ np.abs(departures.at(columns)))

    def _points_of(self, measure: Measure) -> Array:
        points = points_of(self.grid, measure)
        for dial in self.mesh.dials:
            if dial.kind == "crest" and dial.subject == (measure.index, measure.first):
                return points[[np.argmin(np.abs(self.grid.times[points] - dial.value))]]
        return points

    def _path_points(self, rule: Rule) -> Array:
        assert rule.watch is not None
        points = points_between(self.grid, rule.watch, rule.first, rule.last, skip_given=True)
        if rule.relation == "==" and np.any(needs_of(self.grid, rule.watch) <= self.system.nx):
            # A control has one free value in each interval, so it can meet one equation there.
            return points[self.grid.share[points] == (0 if self.system.problem.time.step else 1)]
        return points

    def _add_path(self, rule: Rule, points: Array, excesses: Forms) -> Limit:
        scale = np.full(len(points), self.scales.rules[rule.name])
        # An equation at all times is often implied by the dynamics; a narrow band keeps the rows independent.
        lower, upper = (-1e-7, 1e-7) if rule.relation == "==" else (-np.inf, ROOM)
        return Limit(rule, self.program.require(excesses, scale, lower * scale, upper * scale), scale, points)

    def _add_floor(self, name: str) -> Limit:
        grid, state = self.grid, self.system.position[name]
        nodes = np.arange(1, len(grid.node_point))
        scale = grid.sizes[nodes, state]
        rows = self.program.require(
            grid.states[nodes * self.system.nx + state] * -1.0, scale, -np.inf, ROOM * scale
        )
        return Limit(Rule(name, ">=", -np.inf, np.inf), rows, scale, grid.node_point[nodes])

    def _measure(self, measure: Measure, views: Mapping[Measure, tuple[Array, Forms]]) -> Forms:
        if measure.kind == "integral":
            time = self.system.problem.time
            first, last = (knot_at(self.mesh.knots, when, time) for when in (measure.first, measure.last))
            return self.grid.gained(measure.index, first, last)
        if measure.kind == "persistence":
            return self._persistence()
        if measure.kind == "interval":
            name = list(self.system.problem.campaigns)[measure.index]
            return self.decisions.dials[[[dial.subject for dial in self.mesh.dials].index(name)]]
        if measure not in views:
            return self.decisions.count(measure)
        points, values = views[measure]
        if len(values) == 1:
            return values
        size = self.scales.watched[measure.index]
        peak = self.program.variables(np.array([size]))
        rows = self.program.require(values - peak[np.zeros(len(values), int)], size, -np.inf, 0)
        self._helpers.append((peak, values))
        self.peaks.append((measure, rows, points))
        return peak

    def _persistence(self) -> Forms:
        system, model = self.system, self.adjustments.persistence
        assert model is not None
        centre, value, gradient, curvature = np.split(model, np.cumsum([system.nu, 1, system.nu]))
        step = system.u - centre
        logarithm = (
            value[0]
            + ca.dot(gradient, step)
            + ca.bilin(curvature.reshape(system.nu, system.nu), step, step) / 2
        )
        levels = Forms.stack(self.grid.inputs_at(np.array([self.grid.origin - 1]))[: system.nu])
        return self.program.apply(Element(system.u, system.p, ca.exp(logarithm)), levels).outputs(
            0, np.zeros(1, int)
        )

    def _totals(self, ledger: Ledger) -> Forms:
        """The objective, then left minus right of each rule."""
        totals = ca.vertcat(ledger.objective, ledger.left - ledger.right)
        if ca.is_linear(totals, ledger.symbols):
            _, objective, left, right, slopes = ledger.function(
                np.zeros(len(ledger.measures)), self.program.parameters
            )
            return (
                self.measures.combined(slopes.sparse()) + ca.vertcat(objective, left - right).full().ravel()
            )
        scales = self.scales
        sizes = {"integral": scales.integrals, **dict.fromkeys(("before", "after", "peak"), scales.watched)}
        size = np.array([sizes[m.kind][m.index] if m.kind in sizes else 1.0 for m in ledger.measures])
        copies = self.program.variables(size)
        self.program.require(copies - self.measures, size)
        self._helpers.append((copies, self.measures))
        inputs, widths = ca.vertcat(ledger.symbols, ledger.widths), np.zeros(ledger.widths.numel())
        if len(widths):
            slopes = ca.Function(
                "slopes", [inputs], [ca.jacobian(column(ledger.corners.distances), ledger.symbols)]
            )
            widths = scales.rounding * np.abs(slopes(np.append(size, widths + 1)).full()) @ size
        element = self.system.built(("totals", ledger), lambda: Element(inputs, self.system.p, totals))
        use = self.program.apply(element, Forms.stack([copies, Forms.constant(widths)]))
        return use.outputs(np.arange(totals.numel()), np.zeros(1, int))

    def _add_totals(self, rules: list[Rule]) -> list[Limit]:
        scale = np.array([self.scales.rules[rule.name] for rule in rules])
        lower = np.array([{"<=": -np.inf, ">=": -ROOM, "==": 0.0}[rule.relation] for rule in rules])
        upper = np.array([{"<=": ROOM, ">=": np.inf, "==": 0.0}[rule.relation] for rule in rules])
        own = np.array([self.scales.limits[rule.name] for rule in rules])
        rows = self.program.require(self.differences, scale, lower * own, upper * own)
        return [Limit(rule, rows[k : k + 1], scale[k : k + 1], rows[:0]) for k, rule in enumerate(rules)]
