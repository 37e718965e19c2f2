"""Newton's method on the decisions alone: sequential quadratic programming within a trust region.

It takes over the active bounds of a start, which an interior-point method cannot, and it factorises
only the dynamics. It proves nothing about infeasibility: whatever it cannot settle is left to IPOPT.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epiopt.backends import quadratic
from epiopt.backends.elimination import Elimination, Section, Settled, Tangent, Unsolvable
from epiopt.backends.gauge import Gauge
from epiopt.backends.nlp import Bounds, Ending, Point
from epiopt.backends.optimality import first_order_gap
from epiopt.backends.quadratic import Model, Step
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


@dataclass(frozen=True)
class Settings:
    most: int  # decisions that a step may move, since its work grows with their cube
    tolerance: float  # of the test of optimality that the answer will have to pass
    loose: bool = False  # whether the rules need not be met to the last digit


def solve(
    elimination: Elimination, bounds: Bounds, start: Point, settings: Settings, must_stop: Callable[[], bool]
) -> Point:
    descent = _Descent(elimination, bounds, start, settings)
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


class _Descent:
    """Steps are judged by the objective plus `penalty` times the worst violation of a rule."""

    tangent: Tangent

    def __init__(self, elimination: Elimination, bounds: Bounds, start: Point, settings: Settings) -> None:
        self.elimination, self.bounds, self.settings = elimination, bounds, settings
        decisions, rules = elimination.decisions, elimination.rules
        sides = (bounds.row_lower[rules] / elimination.units, bounds.row_upper[rules] / elimination.units)
        self.gauge = Gauge(elimination.units, *sides)
        self.limits = Bounds(bounds.lower[decisions], bounds.upper[decisions], *sides)
        self.free = self.limits.lower < self.limits.upper
        self.variables = start.variables.clip(bounds.lower, bounds.upper)
        self.are_people = np.isfinite(bounds.lower)
        self.are_people[decisions] = False
        # The decisions along which the last step, if it was short, found positive curvature.
        self.curved_up = np.zeros(len(decisions), bool)
        self.radius, self.penalty, self.iterations = _FIRST_RADIUS, 0.0, 0

    def run(self, start: Point, must_stop: Callable[[], bool]) -> Ending:
        self._begin(start)
        for self.iterations in range(_MOST_ITERATIONS):
            if self._is_stationary():
                is_answer = self._is_minimum() and not self._is_derailed(self.variables)
                return Ending.CONVERGED if is_answer else Ending.STALLED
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
        model = Model(np.diag(steepness / self.radius), section.gradient, section.jacobian)
        self._stand_at(self.tangent, self._step(model, self._box(section))[0].prices)

    def _some_or_all(self, chosen: Array, act: Callable[[Array], None]) -> None:
        """Act on the chosen decisions or, if those alone lead nowhere, on all."""
        if chosen.any() and np.any(chosen != self.free):
            with suppress(_Stuck):
                return act(chosen)
        return act(self.free)

    def _section(self, chosen: Array) -> Section:
        if not 0 < chosen.sum() <= self.settings.most:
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
        if max(self._violation(tangent.rule_values), tangent.lack) > _VIOLATION:
            return False
        gap = first_order_gap(self.limits, self.levels, self.slopes, tangent.rule_values, self.prices)
        if self.settings.loose and gap <= self.settings.tolerance / 100 * abs(tangent.value):
            return True
        sides = np.where(self.prices > 0, self.limits.row_upper, self.limits.row_lower)
        miss = np.abs(sides - tangent.rule_values)[np.abs(self.prices) > _GAP].max(initial=0)
        return gap <= min(_GAP, 10 * self.settings.tolerance) and miss <= _VIOLATION

    def _is_minimum(self) -> bool:
        """A start may lie on a saddle or a summit, where slopes vanish too."""
        chosen = self.free & ~self.held
        return not (chosen & ~self.curved_up).any() or self._model(self._section(chosen), chosen)[1] > -1e-4

    def _model(self, section: Section, chosen: Array) -> tuple[Model, float]:
        """A convex model, and the least true curvature along the active bounds and rules."""
        hessian, limits = section.hessian(self.prices, self.multipliers), self.limits
        sizes = np.abs(np.diag(hessian)) + np.abs(self.slopes[chosen]) + 1e-2 * np.abs(section.gradient)
        sizes = np.sqrt(sizes + 1e-5 * sizes.max() + 1e-12)
        binding = section.jacobian[(self.prices != 0) | (limits.row_lower == limits.row_upper)]
        convex, least = quadratic.convexified(hessian, sizes, self.held[chosen], binding)
        return Model(convex, section.gradient, section.jacobian), least

    def _box(self, section: Section) -> Bounds:
        """How far each decision may move, and how much each rule may change."""
        levels, values = self.variables[section.places], self.tangent.rule_values
        reach = self.radius * np.maximum(np.abs(levels), 1)
        lower = np.maximum(self.bounds.lower[section.places] - levels, -reach)
        upper = np.minimum(self.bounds.upper[section.places] - levels, reach)
        return Bounds(lower, upper, self.limits.row_lower - values, self.limits.row_upper - values)

    def _step(self, model: Model, box: Bounds) -> tuple[Step, Bounds]:
        """The step that removes as much of the rules' violation as is wise, and the bounds that it keeps."""
        violation, shares = self._violation(self.tangent.rule_values), [1.0]
        if violation > _VIOLATION:
            least, most = quadratic.reach(model.jacobian, box)
            left = float(np.maximum(least - box.row_upper, box.row_lower - most).max())
            within_reach, moves_all = 1 - left / violation, len(model.gradient) == self.free.sum()
            if within_reach < (_HOPELESS if moves_all else 10 * _HOPELESS) * min(self.radius, 1):
                raise _OutOfReach if violation > 0.01 and self.radius >= _FIRST_RADIUS else _Stuck
            # Going all out for the rules would leave the objective no say.
            first = 1.0 if within_reach >= 1 else 0.8 * within_reach
            shares = [first * part for part in ((1, 0.5, 0.2, 0.05) if moves_all else (1,))]
        for share in shares:
            spared = (1 - share) * violation
            allowed = Bounds(box.lower, box.upper, box.row_lower - spared, box.row_upper + spared)
            if step := quadratic.minimum(model, allowed):
                return step, allowed
        raise _Stuck

    def _advance(self) -> None:
        gains = self.tangent.priced(0 * self.prices)[1] if self.prices.any() else self.slopes
        is_close = np.abs(self.slopes) < _CLOSE_CALL * (np.abs(gains) + np.abs(self.slopes - gains))
        self._some_or_all(self.free & (self.is_off_bound | is_close), self._descend)

    def _descend(self, chosen: Array) -> None:
        """Take one step, in a region that shrinks until the model's promise is kept."""
        tangent, section = self.tangent, self._section(chosen)
        (model, least), violation = self._model(section, chosen), self._violation(tangent.rule_values)
        face = chosen & ~self.held
        while self.radius > _LEAST_RADIUS:
            step, allowed = self._step(model, self._box(section))
            move, rise = step.move, model.value(step.move)
            length = float(np.abs(move / np.maximum(np.abs(self.variables[section.places]), 1)).max())
            self.curved_up = face & (length < 1e-2 and least > 1e-2)
            if length < 1e-5:
                # The point may be right already, and only its prices wrong.
                self._stand_at(tangent, step.prices)
                if self._is_stationary():
                    return None
            relief = violation - self._violation(tangent.rule_values + section.jacobian @ move)
            needed = max(1.3 * np.abs(step.prices).sum(), 1.5 * rise / relief if relief > _ROUNDING else 0)
            self.penalty = max(needed, (self.penalty + needed) / 2, 1e-6)
            promised = self.penalty * relief - rise
            reached = self._follow(section, model, step, allowed)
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

    def _follow(self, section: Section, model: Model, step: Step, allowed: Bounds) -> Settled | None:
        """Where a step leads. Rules bend away from their tangents, so it is aimed again to allow for that."""
        tangent, move = self.tangent, step.move
        best = self._settled(section, tangent.variables + tangent.mending, move, move, tangent.factors)
        for _ in range(2):
            if best is None:
                break
            bent = best.rule_values - section.jacobian @ move - tangent.rule_values
            miss = np.abs(bent[step.prices != 0]).max(initial=self._violation(best.rule_values))
            if miss < _VIOLATION / 10:
                break
            aim = Bounds(allowed.lower, allowed.upper, allowed.row_lower - bent, allowed.row_upper - bent)
            if (second := quadratic.minimum(model, aim)) is None:
                break
            again = second.move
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
