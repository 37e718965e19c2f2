"""One solution of one transcript, and what can be read from it."""

from functools import cached_property

import numpy as np

from epiopt.backends.nlp import Bounds, Ending, Point
from epiopt.backends.optimality import Stationarity, assess, with_exact_adjoints
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.symbolic import Array
from epiopt.solving.search import Candidate, Search
from epiopt.transcriptions.program import ROOM
from epiopt.transcriptions.transcript import Guess, Transcript

_SETTLED = 1e-4
_FIRM = 1e-3


class Iterate:
    def __init__(self, search: Search, transcript: Transcript, bounds: Bounds, point: Point) -> None:
        self.search, self.transcript, self.bounds, self.point = search, transcript, bounds, point
        self.program = transcript.program
        self.multipliers = np.zeros(self.program.height) if point.multipliers is None else point.multipliers

    @cached_property
    def stationarity(self) -> Stationarity:
        """Judged without the guide rails, which are no part of the problem."""
        bounds, states = self.bounds.copy(), self.transcript.state_places.ravel()
        lower = bounds.lower[states]
        bounds.lower[states] = np.where((lower < 0) & (lower < bounds.upper[states]), -np.inf, lower)
        found = assess(self.program.nlp, bounds, self.point.variables, self.multipliers)
        if found.gap > _SETTLED and self.point.multipliers is not None:
            # Any multipliers that pass are a proof. The costate equations give ones that no rail has bent.
            moving, defects = states[self.transcript.system.nx :], self.transcript.grid.defect_rows
            exact = with_exact_adjoints(
                self.program.nlp, self.point.variables, self.multipliers, moving, defects
            )
            if (
                exact is not None
                and (other := assess(self.program.nlp, bounds, self.point.variables, exact)).gap < found.gap
            ):
                found, self.multipliers = other, exact
        return found

    @cached_property
    def derailed(self) -> Array:
        """The states that lean on a guide rail, well below zero, where a coarse mesh can let them stray."""
        places = self.transcript.state_places[1:]
        rails = self.transcript.bounds.lower[places]
        return np.asarray(np.any((self.point.variables[places] < rails / 2) & (rails < -2 * ROOM), axis=0))

    @property
    def really_negative(self) -> Array:
        """The states, other than compartments, that the replay too finds below zero."""
        problem = self.search.problem
        may_be = np.array([name not in problem.compartments for name in problem.states])
        if self.replay is None:
            return np.zeros_like(may_be)
        x = self.replay.trajectory.x
        return np.asarray(may_be & (x.min(axis=1) < -1e-6 * np.abs(x).max(axis=1)))

    @cached_property
    def leaning(self) -> Array:
        """The intervals in which a state presses on its rail: a sign of too coarse a mesh."""
        grid = self.transcript.grid
        places = self.transcript.state_places
        rails = self.bounds.lower[places]
        presses = np.any(
            (self.point.variables[places] < 0.9 * rails) & (rails < 0) & (rails < self.bounds.upper[places]),
            axis=1,
        )
        return np.isin(np.arange(len(self.transcript.mesh)), grid.interval[grid.node_point[presses]])

    @property
    def usable(self) -> bool:
        """Whether this solves the programme well enough to go on from."""
        if self.point.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED, Ending.STOPPED):
            return False
        return self.stationarity.infeasibility < 1e-6 and (
            self.point.ending == Ending.CONVERGED or self.stationarity.gap < 1
        )

    @cached_property
    def raw_columns(self) -> Array:
        return self.program.columns(self.point.variables)

    @cached_property
    def columns(self) -> Array:
        """With the decisions that an interior-point method leaves a hair from their bounds put on them."""
        variables, pull, bounds = self.point.variables.copy(), self.stationarity.reduced_costs, self.bounds
        decisions = self.transcript.decisions
        groups = [(lever.variables, lever.control.off) for lever in decisions.levers.values()]
        for forms, off in [*groups, (decisions.dials, None)]:
            places = self.program.positions(forms)
            values = variables[places]
            # Where all of a control is tiny, a small value may be the answer and not the hair.
            in_use = off is not None and np.abs(values - off / forms.weights).max() > 1e-2
            target = np.where(pull[places] > 0, bounds.lower[places], bounds.upper[places])
            near = np.abs(values - target) < np.minimum(np.abs(pull[places]), 1e-4 if in_use else 1e-7)
            values = np.where(near, target, values)
            # Where a level hardly matters, nothing pulls it the last speck of the way.
            for bound in (bounds.lower[places], bounds.upper[places]) if off is not None else ():
                values = np.where(np.abs(values - bound) < (1e-9 if in_use else 1e-11), bound, values)
            variables[places] = values
        columns = self.raw_columns.copy()
        columns[self.program.variable_columns] = variables
        return columns

    @cached_property
    def guess(self) -> Guess:
        return self.transcript.guess_from(self.columns)

    @cached_property
    def replay(self) -> Replay | None:
        return self.search.replay(self.guess.plan) if np.all(np.isfinite(self.point.variables)) else None

    @cached_property
    def objective(self) -> float:
        return float(self.transcript.objective.at(self.raw_columns)[0])

    @property
    def merit(self) -> float:
        """What was minimised, in the user's units and without any tether."""
        if not self.usable:
            return np.inf
        departures, prices = self.transcript.straying
        tether = float(prices @ departures.at(self.raw_columns) ** 2)
        return self.point.objective * abs(self.transcript.objective_unit) - tether

    @cached_property
    def prices(self) -> dict[str, list[float]]:
        """For each rule and period: the change of the objective per unit added to its right-hand side."""
        transcript = self.transcript
        prices: dict[str, list[float]] = {}
        for limit in (*transcript.totals, *transcript.paths):
            pull = self.multipliers[limit.rows]
            # Multipliers of rows that are far from binding are the barrier's dust.
            rows = self.stationarity.rows[limit.rows]
            distance = np.minimum(
                self.bounds.row_upper[limit.rows] - rows, rows - self.bounds.row_lower[limit.rows]
            )
            price = -transcript.objective_unit * float(
                np.sum(np.where(distance > np.abs(pull), 0, pull) / limit.scale)
            )
            reversed_sides = limit.rule.watch is not None and limit.rule.relation == ">="
            prices.setdefault(limit.rule.name, []).append((-price if reversed_sides else price) + 0.0)
        return prices

    @property
    def is_cornered(self) -> bool:
        """Whether every decision lies on a bound."""
        return not (self._are_decisions & self.bounds.is_inner(self.point.variables)).any()

    @property
    def is_pinned(self) -> bool:
        """Whether every decision is pressed firmly onto a bound, so that no nearby plan is as good."""
        pull = self.stationarity.reduced_costs[self._are_decisions]
        return self.is_cornered and self.stationarity.gap < _FIRM and bool(np.all(np.abs(pull) > _FIRM))

    @cached_property
    def _are_decisions(self) -> Array:
        free = self.bounds.lower < self.bounds.upper
        free[self.transcript.state_places] = False
        return free

    @property
    def possible_gain(self) -> float:
        """What a nearby plan could still gain, to first order, in the user's units."""
        return self.stationarity.gap * abs(self.transcript.objective_unit) + self.transcript.tether_pull(
            self.raw_columns
        )

    def candidate(self, recipe: str, doubt: str) -> Candidate | None:
        if self.replay is None:
            return None
        gap = self.possible_gain / self.search.magnitude(self.replay)
        if not (self.usable and gap <= self.search.tolerance):
            doubt = "the optimality conditions do not hold at this plan"
        size = (int(np.sum(self.bounds.lower < self.bounds.upper)), self.program.height)
        if condensed := self.transcript.views.get("condensed"):
            size = (int(np.sum((self.bounds.lower < self.bounds.upper)[condensed.kept])), len(condensed.rows))
        if not self.usable:
            return Candidate(self.replay, recipe, doubt=doubt, size=size, state=self)
        return Candidate(
            self.replay, recipe, self.objective, gap, doubt, prices=self.prices, size=size, state=self
        )
