"""Meshes whose knots may move with the end time, a campaign interval or a switching time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from epiopt.dynamics.plan import campaign_dates
from epiopt.dynamics.symbolic import Array
from epiopt.dynamics.system import System
from epiopt.dynamics.timeline import distinct, euler_grid, fixed_breaks, knot_at

# The least distance between two events that can move, relative to the horizon.
SHORTEST = 1e-9


@dataclass(frozen=True)
class Dial:
    """A time that the optimiser may choose, unless its bounds are equal."""

    kind: Literal["end", "interval", "crest", "switch"]
    value: float
    lower: float
    upper: float
    subject: Any = None  # the campaign of an interval; the watch and the period of a crest


@dataclass(frozen=True, eq=False)
class Mesh:
    knots: Array
    motion: Array  # how each knot moves with each dial
    anchored: Array  # whether something happens at the knot
    dials: tuple[Dial, ...]
    # For controls with a known arc structure: the level in each interval, or NaN where it is free.
    held: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.knots) - 1

    @property
    def settings(self) -> Array:
        return np.array([dial.value for dial in self.dials])

    @property
    def intervals(self) -> dict[str, float]:
        return {dial.subject: dial.value for dial in self.dials if dial.kind == "interval"}

    def turned(self, settings: Array) -> "Mesh":
        dials = tuple(
            replace(dial, value=float(value)) for dial, value in zip(self.dials, settings, strict=True)
        )
        knots = self.knots + self.motion @ (settings - self.settings)
        knots[-1] = dials[0].value
        return replace(self, knots=knots, dials=dials)

    def split(self, parts: Array) -> "Mesh":
        """Cut each interval into that many equal parts."""
        parts = np.maximum(parts, 1).astype(int)
        owner = np.repeat(np.arange(len(self)), parts - 1)
        share = np.concatenate([np.zeros(0), *(np.arange(1, n) / n for n in parts[parts > 1])])
        return self.with_knots(self.knots[owner] + share * np.diff(self.knots)[owner])

    def with_knots(self, times: Array) -> "Mesh":
        knots = np.union1d(self.knots, times)
        owner = np.searchsorted(self.knots, knots[:-1], side="right") - 1
        motion = np.column_stack([np.interp(knots, self.knots, moves) for moves in self.motion.T])
        anchored = np.isin(knots, self.knots[self.anchored])
        return Mesh(
            knots, motion, anchored, self.dials, {name: levels[owner] for name, levels in self.held.items()}
        )


def stationary_events(system: System) -> Array:
    """The times at which a mesh must have a knot, whatever the dials say."""
    problem, time = system.problem, system.problem.time
    if time.step:
        return euler_grid(time, time.end.upper)
    periods = [
        tick for every in {c.every for c in problem.controls.values()} if every for tick in time.ticks(every)
    ]
    return distinct([*fixed_breaks(system, np.zeros(0)), *periods], time, time.end.upper)


def skeleton(system: System, dials: tuple[Dial, ...]) -> Mesh:
    """The coarsest mesh for these dials, of which the first is the end time."""
    problem, time, end = system.problem, system.problem.time, dials[0].value
    dates = campaign_dates(
        problem, end, {dial.subject: dial.value for dial in dials if dial.kind == "interval"}
    )
    # Each moving event, with its dial and how far it moves for each unit of that.
    moving = [
        (date, k, count)
        for k, dial in enumerate(dials)
        if dial.kind == "interval"
        for count, date in enumerate(dates[dial.subject])
    ]
    moving += [
        (dial.value, k, 1)
        for k, dial in enumerate(dials)
        if dial.kind == "crest" and dial.lower < dial.upper and dial.value < end
    ]
    knots = distinct([*stationary_events(system), *(event[0] for event in moving)], time, end)
    motion = np.zeros((len(knots), len(dials)))
    motion[-1, 0] = 1
    for when, dial, pace in moving:
        motion[knot_at(knots, when, time), dial] = pace
    return Mesh(knots, motion, np.ones(len(knots), bool), dials)
