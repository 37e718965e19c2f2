"""Discrete choices, by branch and bound on the nonlinear programme."""

import heapq
from dataclasses import dataclass, field, replace

import numpy as np

from epiopt.backends.nlp import Bounds, Ending, Point
from epiopt.dynamics.admissibility import faults
from epiopt.dynamics.symbolic import Array
from epiopt.results.solution import IntegerSearch
from epiopt.solving.finishing import finish, sharpened
from epiopt.solving.iterate import Iterate
from epiopt.solving.optimiser import Optimiser
from epiopt.solving.search import Candidate

# Without a time limit, the search ends after this many variable-iterations, which repeats exactly.
_WORK = 6e6
# Totals get this much room in the tree, so that the mesh's error cannot cut off a plan that just fits.
_ROOM = 3e-6
_WHOLE = 1e-3


@dataclass(order=True)
class _Node:
    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    start: Array = field(compare=False)


def choose_levels(optimiser: Optimiser, iterate: Iterate) -> Candidate | None:
    """The best plan that keeps to the levels, with a bound on how much better any other could be."""
    search = optimiser.search
    relaxed = finish(
        replace(optimiser, recipe=replace(optimiser.recipe, correct=False)), iterate, search.tolerance / 100
    )
    if relaxed is None or not isinstance(relaxed.state, Iterate) or not relaxed.state.usable:
        return relaxed
    floor = search.sign * relaxed.state.objective
    tree = _Tree(optimiser, relaxed.state)
    sharp = sharpened(optimiser, relaxed)
    if sharp.replay.feasible and not faults(search.problem, sharp.replay.plan):
        tree.offer(sharp)
    bound = max(tree.explore(floor), floor)
    if tree.best is None:
        search.record(
            optimiser.recipe.name, "branch and bound", "no choice of levels is feasible", 0, tree.iterations
        )
        return None
    best, controls = tree.best, search.problem.controls.values()
    # The tree covers one mesh and one order of events. Beyond those only the relaxed bound holds.
    if any(control.levels and control.free_form for control in controls) or search.timing_cells > 1:
        bound = floor
    value = search.sign * best.replay.objective
    bound = min(bound, value)
    gap = (value - bound) / search.magnitude(best.replay)
    best.integer = IntegerSearch(search.sign * min(floor, value), search.sign * bound, gap, tree.nodes)
    best.is_global = relaxed.is_global
    if gap > search.tolerance:
        best.doubt = f"another choice of levels may be up to {100 * gap:.2g}% better"
    best.doubt = best.doubt or relaxed.doubt
    if best is not sharp:
        best.principle = None
        best.prices = {} if all(control.levels for control in controls) else best.prices
    ending = f"{tree.nodes} nodes, gap {gap:.1e}"
    search.record(
        optimiser.recipe.name,
        "branch and bound",
        ending,
        len(tree.transcript.mesh),
        tree.iterations,
        best.claimed,
    )
    return best


class _Tree:
    def __init__(self, optimiser: Optimiser, root: Iterate) -> None:
        self.optimiser, self.search, self.transcript = (
            replace(optimiser, quiet=True),
            optimiser.search,
            root.transcript,
        )
        self.root, choices = root, root.transcript.decisions.choices
        self.places = np.concatenate([root.program.positions(forms) for forms, _ in choices])
        self.levels = [levels / weight for forms, levels in choices for weight in forms.weights]
        self.bounds: Bounds = root.program.bounds.copy()
        for limit in self.transcript.totals:
            self.bounds.row_lower[limit.rows] -= _ROOM
            self.bounds.row_upper[limit.rows] += _ROOM
        self.best: Candidate | None = None
        self.nodes = self.iterations = 0
        self.tried: dict[bytes, bool] = {}

    def offer(self, candidate: Candidate) -> None:
        if (
            self.best is None
            or self.search.sign * (candidate.replay.objective - self.best.replay.objective) < 0
        ):
            self.best = candidate

    @property
    def cutoff(self) -> float:
        if self.best is None:
            return np.inf
        search, replay = self.search, self.best.replay
        return search.sign * replay.objective - 0.5 * search.tolerance * search.magnitude(replay)

    @property
    def spent(self) -> bool:
        clock = self.search.clock
        work = (self.iterations + 3 * self.nodes) * (len(self.bounds.lower) + 150)
        return clock.must_stop() or (np.isinf(clock.remaining) and work > _WORK * (1 if self.best else 3))

    def explore(self, floor: float) -> float:
        """Best bound first, plunging from each node to a leaf. Returns the least bound left."""
        values, start = self.root.point.variables[self.places], self.root.point.variables
        for rounded in (self._carried(values), self._rounded(values, 0), self._rounded(values, 1)):
            if floor < self.cutoff:
                self._try_leaf(rounded, start)
        waiting = [_Node(floor, self.bounds.lower[self.places], self.bounds.upper[self.places], start)]
        least_closed = np.inf
        while waiting and waiting[0].bound < self.cutoff and not self.spent:
            plunge = [heapq.heappop(waiting)]
            while plunge and not self.spent:
                node = plunge.pop(0)
                bound, children = self._expand(node)
                if children:
                    for sibling in plunge:
                        heapq.heappush(waiting, sibling)
                    plunge = children
                else:
                    least_closed = min(least_closed, bound)
            for node in plunge:
                heapq.heappush(waiting, node)
            self.search.progress(f"branch and bound: {self.nodes} nodes, {len(waiting)} open")
        return min([least_closed, *(node.bound for node in waiting)])

    def _expand(self, node: _Node) -> tuple[float, list[_Node]]:
        """The node's bound, and its children unless it is closed."""
        if node.bound >= self.cutoff:
            return node.bound, []
        iterate = self._solve(node.lower, node.upper, node.start)
        if not iterate.usable:
            # A node that could not be solved keeps its parent's bound.
            return (np.inf if iterate.point.ending == Ending.INFEASIBLE else node.bound), []
        bound, variables = max(self.search.sign * iterate.objective, node.bound), iterate.point.variables
        values = variables[self.places]
        below, above = self._rounded(values, 0), self._rounded(values, 1)
        share = (values - below) / np.where(above > below, above - below, 1)
        doubt = np.where(node.lower < node.upper, np.minimum(share, 1 - share), -1)
        if doubt.max() < _WHOLE and bound < self.cutoff:
            accepted = self._try_leaf(np.where(share > 0.5, above, below), variables)
            if doubt.max() < 0:
                return (bound if accepted else np.inf), []
        if bound >= self.cutoff:
            return bound, []
        pick = int(np.argmax(doubt))
        levels = self.levels[pick]
        reachable = levels[(levels >= node.lower[pick] - 1e-12) & (levels <= node.upper[pick] + 1e-12)]
        cut = int(np.clip(np.searchsorted(reachable, values[pick]), 1, len(reachable) - 1))
        down, up = (_Node(bound, node.lower.copy(), node.upper.copy(), variables) for _ in range(2))
        down.upper[pick], up.lower[pick] = reachable[cut - 1], reachable[cut]
        return bound, [up, down] if values[pick] > (reachable[cut - 1] + reachable[cut]) / 2 else [down, up]

    def _solve(self, lower: Array, upper: Array, start: Array) -> Iterate:
        bounds = self.bounds.copy()
        bounds.lower[self.places], bounds.upper[self.places] = lower, upper
        self.nodes += 1
        for near in (True, False):
            point = Point(start.clip(bounds.lower, bounds.upper), near=near, doubtful=near)
            iterate = self.optimiser.from_point(self.transcript, bounds, point, "node")
            self.iterations += iterate.point.iterations
            if iterate.usable or iterate.point.ending in (Ending.INFEASIBLE, Ending.STOPPED):
                break
        return iterate

    def _try_leaf(self, levels: Array, start: Array) -> bool:
        """Solve and replay with every choice fixed. False if no plan with these choices passed."""
        levels = levels.clip(self.bounds.lower[self.places], self.bounds.upper[self.places])
        if levels.tobytes() not in self.tried:
            self.tried[levels.tobytes()] = self._is_feasible(levels, start)
        return self.tried[levels.tobytes()]

    def _is_feasible(self, levels: Array, start: Array) -> bool:
        iterate = self._solve(levels, levels, start)
        if (
            iterate.usable
            and self.best
            and self.search.sign * (iterate.objective - self.best.replay.objective) >= 0
        ):
            return True
        leaf = finish(replace(self.optimiser, keep_levels=True), iterate) if iterate.usable else None
        if leaf is None or not leaf.replay.feasible or faults(self.search.problem, leaf.replay.plan):
            return False
        self.offer(leaf)
        return True

    def _rounded(self, values: Array, side: int) -> Array:
        """The level at or below each value (side 0), or at or above it (side 1)."""
        found = []
        for value, levels in zip(values, self.levels, strict=True):
            hair = 1e-6 * np.ptp(levels)
            place = (
                np.searchsorted(levels, value - hair) if side else np.searchsorted(levels, value + hair) - 1
            )
            found.append(levels[np.clip(place, 0, len(levels) - 1)])
        return np.array(found)

    def _carried(self, values: Array) -> Array:
        """Rounding that carries each error on to the next period, so that running totals stay close."""
        found, carry = [], 0.0
        for value, levels in zip(values, self.levels, strict=True):
            found.append(levels[np.argmin(np.abs(levels - value - carry))])
            carry += value - found[-1]
        return np.array(found)
