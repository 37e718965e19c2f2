"""Equilibria followed in one parameter, and their thresholds in two."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from epiopt.dynamics.steady.continuation import Branch, Follower
from epiopt.dynamics.steady.model import Steady
from epiopt.dynamics.steady.search import equilibria
from epiopt.dynamics.symbolic import Array
from epiopt.dynamics.system import System
from epiopt.problem import fields
from epiopt.problem.errors import InputError, located, shown
from epiopt.problem.model import Problem
from epiopt.results import analysis as results

_CURVE_POINTS = 13
Span = tuple[float, float]


def stretch(span: Span) -> Callable[[float], float]:
    """From a position between 0 and 1 to a value. A wide positive range is walked by factors."""
    low, high = span
    return (
        (lambda at: low * (high / low) ** at)
        if low > 0 and high > 20 * low
        else (lambda at: low + at * (high - low))
    )


class Explorer:
    """The model with one or two of its parameters or controls set free."""

    def __init__(self, problem: Problem, levels: Array, ranges: Mapping[str, Span | None]) -> None:
        self.levels, self.controls = levels, list(problem.controls)
        self.spans = {name: _span(problem, name, span) for name, span in ranges.items()}
        self.system = System(problem, [name for name in ranges if name not in problem.controls])
        corners = [self._inputs({name: span[side] for name, span in self.spans.items()}) for side in (0, 1)]
        self.steady = Steady(self.system, [self._inputs({}), *corners])
        self.first, *self.others = ranges

    def _inputs(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        levels = np.array(
            [values.get(name, level) for name, level in zip(self.controls, self.levels, strict=True)]
        )
        return levels, np.array(
            [values.get(name, own) for name, own in zip(self.system.free, self.system.stated, strict=True)]
        )

    def branches(self, fixed: Mapping[str, float], positions: tuple[float, ...], starts: int) -> list[Branch]:
        """Every branch through the equilibria at these positions of the first parameter."""
        value_at, steady = stretch(self.spans[self.first]), self.steady

        def setting_at(position: float) -> Array:
            return steady.setting(*self._inputs({**fixed, self.first: value_at(position)}))

        seeds = [
            (found.x, at)
            for at in positions
            for found, isolated in equilibria(steady, setting_at(at), starts)
            if isolated
        ]
        branches: list[Branch] = []
        largest = np.max([np.abs(x) for x, _ in seeds], axis=0) if seeds else steady.sizes
        sizes = np.where(largest > 0, np.minimum(largest, steady.sizes) / 10, steady.sizes)
        for x, position in seeds:
            if not any(_passes_through(branch, x, position, sizes) for branch in branches):
                branches.append(Follower(steady, setting_at, sizes).both_ways(x, position))
        return branches

    def thresholds(self, branches: list[Branch]) -> list[results.Threshold]:
        value_at, found = stretch(self.spans[self.first]), []
        events = sorted(
            (event for branch in branches for event in branch.events), key=lambda event: event[1][-1]
        )
        # Where two branches meet, the one that stays on the face finds the place more exactly.
        crossings = [point[-1] for kind, point in events if kind == "crossing"]
        events = [
            (kind.replace("face", "crossing"), point)
            for kind, point in events
            if kind != "face" or not np.isclose(point[-1], crossings, atol=1e-3).any()
        ]
        for (kind, point), (earlier_kind, earlier) in zip(
            events, [("", np.full(1, -1.0)), *events], strict=False
        ):
            is_repeat = kind == earlier_kind and point[-1] - earlier[-1] < 1e-7
            if not (is_repeat and (kind != "fold" or np.allclose(point, earlier, rtol=1e-5))):
                states = dict(zip(self.steady.names, point.tolist(), strict=False))
                found.append(results.Threshold(kind, float(value_at(point[-1])), states))  # type: ignore[arg-type]
        return found

    def continuation(self) -> results.Continuation:
        branches, value_at = (
            self.branches({}, (0.47, 0.99, 0.01, 0.23, 0.76), 150),
            stretch(self.spans[self.first]),
        )
        curves = [
            results.Branch(
                [float(value_at(point[-1])) for point in b.points],
                dict(zip(self.steady.names, np.array(b.points).T.tolist(), strict=False)),
                b.stable,
            )
            for b in branches
        ]
        return results.Continuation(
            self.first, list(self.spans[self.first]), curves, self.thresholds(branches)
        )

    def curves(self, progress: Callable[[str], None]) -> results.ThresholdCurves:
        (second,) = self.others
        value_at = stretch(self.spans[second])

        def marks(position: float) -> list[results.Threshold]:
            progress(f"thresholds at {second} = {value_at(position):.6g}")
            return self.thresholds(self.branches({second: value_at(position)}, (0.99, 0.01), 40))

        def folds(found: list[results.Threshold]) -> int:
            return sum(mark.type == "fold" for mark in found)

        seen = {float(position): marks(position) for position in np.linspace(0, 1, _CURVE_POINTS)}
        cusps = []
        for low, high in pairwise(list(seen)):
            near, far = (low, high) if folds(seen[low]) > folds(seen[high]) else (high, low)
            if not folds(seen[near]) >= 2 > folds(seen[far]) - (folds(seen[near]) - 2):
                continue
            for _ in range(9):
                middle = (near + far) / 2
                seen[middle] = marks(middle)
                near, far = (middle, far) if folds(seen[middle]) >= folds(seen[near]) else (near, middle)
            # A fold that merely leaves the range is no cusp: at one, two folds close up.
            values = [mark.value for mark in seen[near] if mark.type == "fold"]
            if np.min(np.diff(values) / np.abs(values[1:])) < 0.01:
                cusps.append(float(value_at((near + far) / 2)))
        places = sorted(seen)
        return results.ThresholdCurves(
            second,
            [float(value_at(at)) for at in places],
            [[mark.value for mark in seen[at]] for at in places],
            cusps,
        )


def _passes_through(branch: Branch, x: Array, position: float, sizes: Array) -> bool:
    for before, after in pairwise(branch.points):
        if min(before[-1], after[-1]) <= position <= max(before[-1], after[-1]):
            low, high = np.minimum(before, after)[:-1], np.maximum(before, after)[:-1]
            slack = 0.01 * np.abs(high) + 1e-7 * sizes
            if np.all((x >= low - slack) & (x <= high + slack)):
                return True
    return False


def _span(problem: Problem, name: str, given: Span | None) -> Span:
    with located(f"--vary {name}", problem.origin):
        fields.choice(name, "", [*problem.parameters, *problem.controls], "parameter or control")
        if given is None and name in problem.controls:
            given = (problem.controls[name].lower, problem.controls[name].upper)
        elif given is None:
            ends = sorted([problem.values[name] / 10, problem.values[name] * 10])
            given = (max(ends[0], problem.ranges[name].lower), min(ends[1], problem.ranges[name].upper))
        if not (
            len(given) == 2
            and all(isinstance(end, int | float) for end in given)
            and -1e300 < given[0] < given[1] < 1e300
        ):
            raise InputError(
                f"{shown(given)} is not a finite range from low to high", f"Write it as {name}=0:2."
            )
    return float(given[0]), float(given[1])
