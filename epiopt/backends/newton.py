"""Newton's method on the decisions alone: sequential quadratic programming within a trust region.

It takes over the active bounds of a start, which an interior-point method cannot, and it factorises
only the dynamics. It proves nothing about infeasibility: whatever it cannot settle is left to IPOPT.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epiopt.backends import quadratic
from epiopt.backends.elimination import Elimination, Section, Settled, Tangent, Unsolvable
from epiopt.backends.gauge import Gauge
from epiopt.backends.nlp import Bounds, Ending, Point
from epiopt.backends.optimality import first_order_gap
from epiopt.dynamics.symbolic import Array

_GAP, _VIOLATION = 1e-6, 5e-10
_MOST_ITERATIONS = 40
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-7
# A step that can remove less than this share of the rules' violation is not worth taking.
_HOPELESS = 0.01
# A decision on a bound sits a step out, unless its gain and its price are this close to a balance.
_CLOSE_CALL = 0.1
_ROUNDING = 1e-12


class _Stuck(Exception):
    """No step is allowed, or none that helps."""


class _OutOfReach(_Stuck):
    """A rule is missed by far, and no step of any length brings it closer."""


def solve(
    elimination: Elimination, bounds: Bounds, start: Point, most: int, must_stop: Callable[[], bool]
) -> Point:
    """Gives up when a step would move more than `most` decisions, since its work grows with their cube."""
    descent = _Descent(elimination, bounds, start, most)
    try:
        with np.errstate(all="ignore"):
            ending = descent.run(start, must_stop)
    except _OutOfReach:
        ending = Ending.INFEASIBLE
    except (_Stuck, Unsolvable, np.linalg.LinAlgError):
        ending = Ending.BROKE_DOWN
    if ending != Ending.CONVERGED:
        return Point(descent.variables, ending=ending, iterations=descent.iterations)
    pulls = np.zeros(len(start.variables))
    pulls[elimination.decisions] = -descent.slopes
    objective = descent.tangent.objective
    return Point(
        descent.variables, descent.multipliers, pulls, objective=objective, iterations=descent.iterations
    )


@dataclass(frozen=True)
class _Step:
    move: Array
    prices: Array
    share: float  # of the rules' violation, which it sets out to remove


class _Descent:
    """Steps are judged by the objective plus `penalty` times the worst violation of a rule."""

    tangent: Tangent

    def __init__(self, elimination: Elimination, bounds: Bounds, start: Point, most: int) -> None:
        self.elimination, self.bounds, self.most = elimination, bounds, most
        decisions, rules = elimination.decisions, elimination.rules
        sides = (bounds.row_lower[rules] / elimination.units, bounds.row_upper[rules] / elimination.units)
        self.gauge = Gauge(elimination.units, *sides)
        self.limits = Bounds(bounds.lower[decisions], bounds.upper[decisions], *sides)
        self.free = self.limits.lower < self.limits.upper
        self.variables = start.variables.clip(bounds.lower, bounds.upper)
        self.are_people = np.isfinite(bounds.lower)
        self.are_people[decisions] = False
        self.radius, self.penalty, self.iterations = _FIRST_RADIUS, 0.0, 0

    def run(self, start: Point, must_stop: Callable[[], bool]) -> Ending:
        self._begin(start)
        for self.iterations in range(_MOST_ITERATIONS):
            if self._is_stationary():
                return Ending.CONVERGED if self._is_minimum() else Ending.STALLED
            if must_stop():
                return Ending.STOPPED
            self._advance()
        return Ending.EXHAUSTED

    def _begin(self, start: Point) -> None:
        elimination, tangent = self.elimination, self._tangent_at(self.variables)
        if tangent.lack > 0.5:
            tangent = self._mended(tangent)
        if start.multipliers is not None:
            return self._stand_at(tangent, start.multipliers[elimination.rules] / tangent.sensitivity)
        self._stand_at(tangent, np.zeros(len(elimination.rules)))
        if len(elimination.rules) and self.free.any():
            self._some_or_all(self.limits.is_inner(self.levels), self._find_prices)

    def _find_prices(self, chosen: Array) -> None:
        """The Hessian needs the rules' prices, and a step of steepest descent finds them."""
        section = self._section(chosen)
        steepness = np.abs(section.gradient) + 1e-3 * np.abs(section.gradient).max() + 1e-9
        step = self._step(
            section, np.diag(steepness / self.radius), self.tangent.rule_values, self._shares(section)
        )
        self._stand_at(self.tangent, step.prices)

    def _some_or_all(self, chosen: Array, act: Callable[[Array], None]) -> None:
        """Act on the chosen decisions or, if those alone lead nowhere, on all."""
        if chosen.any() and np.any(chosen != self.free):
            with suppress(_Stuck):
                return act(chosen)
        return act(self.free)

    def _section(self, chosen: Array) -> Section:
        if not 0 < chosen.sum() <= self.most:
            raise _Stuck
        return Section(self.tangent, chosen)

    def _tangent_at(self, variables: Array) -> Tangent:
        return Tangent(self.elimination, self.gauge, variables)

    def _mended(self, tangent: Tangent) -> Tangent:
        return self._tangent_at(
            tangent.settle(tangent.variables + tangent.mending, tangent.factors).variables
        )

    def _stand_at(self, tangent: Tangent, prices: Array) -> None:
        self.tangent, self.variables, self.prices = tangent, tangent.variables, prices
        self.multipliers, self.slopes = tangent.priced(prices)
        self.levels = self.variables[self.elimination.decisions]
        room = np.where(self.slopes > 0, self.levels - self.limits.lower, self.limits.upper - self.levels)
        self.held = room + 1e-10 < np.minimum(np.abs(self.slopes), 1e-5)
        self.is_off_bound = room > 0

    def _violation(self, rule_values: Array) -> float:
        return float(self.limits.violation(rule_values).max(initial=0))

    def _is_derailed(self, variables: Array) -> bool:
        return bool((variables < self.bounds.lower - _VIOLATION).any())

    def _is_stationary(self) -> bool:
        tangent = self.tangent
        gap = first_order_gap(self.limits, self.levels, self.slopes, tangent.rule_values, self.prices)
        sides = np.where(self.prices > 0, self.limits.row_upper, self.limits.row_lower)
        miss = np.abs(sides - tangent.rule_values)[np.abs(self.prices) > _GAP].max(initial=0)
        return gap <= _GAP and max(self._violation(tangent.rule_values), miss, tangent.lack) <= _VIOLATION

    def _is_minimum(self) -> bool:
        """A start may lie on a saddle or a summit, where slopes vanish too."""
        chosen = self.free & ~self.held
        return not self._is_derailed(self.variables) and (not chosen.any() or self._model(chosen)[2] > -1e-4)

    def _model(self, chosen: Array) -> tuple[Section, Array, float]:
        """The section, a convex Hessian for it, and the least curvature along the active bounds and rules."""
        section, limits, prices = self._section(chosen), self.limits, self.prices
        hessian = section.hessian(prices, self.multipliers)
        sizes = np.abs(np.diag(hessian)) + np.abs(self.slopes[chosen]) + 1e-2 * np.abs(section.gradient)
        sizes = np.sqrt(sizes + 1e-5 * sizes.max() + 1e-12)
        binding = (prices != 0) | (limits.row_lower == limits.row_upper)
        return section, *quadratic.convexified(hessian, sizes, self.held[chosen], section.jacobian[binding])

    def _step(self, section: Section, hessian: Array, rule_values: Array, shares: Sequence[float]) -> _Step:
        box, violation = self._box(section), self._violation(self.tangent.rule_values)
        for share in shares:
            spared = (1 - share) * violation
            rows = (box.row_lower - rule_values - spared, box.row_upper - rule_values + spared)
            allowed = Bounds(box.lower, box.upper, *rows)
            if found := quadratic.minimum(hessian, section.gradient, section.jacobian, allowed):
                return _Step(*found, share)
        raise _Stuck

    def _box(self, section: Section) -> Bounds:
        """How far each decision may move, with the rules' bounds."""
        levels = self.variables[section.places]
        reach = self.radius * np.maximum(np.abs(levels), 1)
        lower = np.maximum(self.bounds.lower[section.places] - levels, -reach)
        upper = np.minimum(self.bounds.upper[section.places] - levels, reach)
        return Bounds(lower, upper, self.limits.row_lower, self.limits.row_upper)

    def _shares(self, section: Section) -> Sequence[float]:
        """How much of the rules' violation a step should try to remove, if not all of it."""
        values, box = self.tangent.rule_values, self._box(section)
        violation = self._violation(values)
        if violation <= _VIOLATION or len(section.places) < self.free.sum():
            return (1.0,)
        least, most = quadratic.reach(section.jacobian, box)
        left = np.maximum(values + least - box.row_upper, box.row_lower - values - most).max()
        within_reach = 1 - left / violation
        if within_reach < _HOPELESS * min(self.radius, 1):
            raise _OutOfReach if violation > 0.01 and self.radius >= _FIRST_RADIUS else _Stuck
        # Going all out for the rules would leave the objective no say.
        first = 1.0 if within_reach >= 1 else 0.8 * float(within_reach)
        return [first * part for part in (1, 0.5, 0.2, 0.05)]

    def _advance(self) -> None:
        gains = self.tangent.priced(0 * self.prices)[1] if self.prices.any() else self.slopes
        is_close = np.abs(self.slopes) < _CLOSE_CALL * (np.abs(gains) + np.abs(self.slopes - gains))
        self._some_or_all(self.free & (self.is_off_bound | is_close), self._descend)

    def _descend(self, chosen: Array) -> None:
        """Take one step, in a region that shrinks until the model's promise is kept."""
        tangent, (section, hessian, _) = self.tangent, self._model(chosen)
        violation = self._violation(tangent.rule_values)
        while self.radius > _LEAST_RADIUS:
            step = self._step(section, hessian, tangent.rule_values, self._shares(section))
            move = step.move
            length = float(np.abs(move / np.maximum(np.abs(self.variables[section.places]), 1)).max())
            if length < 1e-5:
                # The point may be right already, and only its prices wrong.
                self._stand_at(tangent, step.prices)
                if self._is_stationary():
                    return None
            rise = float(section.gradient @ move + move @ hessian @ move / 2)
            relief = violation - self._violation(tangent.rule_values + section.jacobian @ move)
            needed = max(1.3 * np.abs(step.prices).sum(), 1.5 * rise / relief if relief > _ROUNDING else 0)
            self.penalty = max(needed, (self.penalty + needed) / 2, 1e-6)
            promised = self.penalty * relief - rise
            reached = self._follow(section, hessian, step)
            noise = _ROUNDING * (abs(tangent.value) + 100 * self.penalty + 1) + 10 * tangent.lack**2
            gained = self._gain(reached) + noise
            if reached and gained > 1e-3 * promised:
                if gained > 0.6 * promised:
                    self.radius = max(self.radius, 2 * length)
                elif gained < 0.2 * promised:
                    self.radius = max(length / 2, self.radius / 100)
                return self._stand_at(self._tangent_at(reached.variables), step.prices)
            if tangent.lack > max(min(length, 1e-3), _VIOLATION):
                # The fault may lie with the point that the step set out from.
                return self._stand_at(self._mended(tangent), self.prices)
            self.radius = length / 3
        raise _Stuck

    def _follow(self, section: Section, hessian: Array, step: _Step) -> Settled | None:
        """Where a step leads. Rules bend away from their tangents, so it is aimed again to allow for that."""
        tangent, move = self.tangent, step.move
        best = self._settled(section, tangent.variables + tangent.mending, move, move, tangent.factors)
        for _ in range(2):
            if best is None:
                break
            aimed = best.rule_values - section.jacobian @ move
            bent = np.abs(aimed - tangent.rule_values)[step.prices != 0].max(initial=0)
            if max(bent, self._violation(best.rule_values)) < _VIOLATION / 10:
                break
            try:
                again = self._step(section, hessian, aimed, (step.share,)).move
            except _Stuck:
                break
            other = self._settled(section, best.variables, again - move, again, best.factors)
            if other is None or self._gain(other) <= self._gain(best):
                break
            best, move = other, again
            if self._violation(best.rule_values) * self.penalty < 0.1 * self._gain(best):
                break
        return best

    def _settled(
        self, section: Section, origin: Array, change: Array, move: Array, factors: object
    ) -> Settled | None:
        shift, places = section.moves @ change, section.places
        # People dwindle by factors. A straight line would take them through zero.
        dwindles = self.are_people & (origin > 0) & (shift < -0.1 * origin)
        variables = np.where(dwindles, origin * np.exp(shift / origin), origin + shift)
        lower, upper = self.bounds.lower[places], self.bounds.upper[places]
        levels = self.variables[places] + move
        variables[places] = np.where(
            levels < lower + _ROUNDING, lower, np.where(levels > upper - _ROUNDING, upper, levels)
        )
        try:
            settled = self.tangent.settle(variables, factors)
        except Unsolvable:
            return None
        return None if self._is_derailed(settled.variables) else settled

    def _gain(self, reached: Settled | None) -> float:
        if reached is None:
            return -np.inf
        relief = self._violation(self.tangent.rule_values) - self._violation(reached.rule_values)
        return self.tangent.value - reached.objective + self.penalty * relief
