"""The times at which something in a problem jumps."""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from epiopt.dynamics.ledger import ledger_for
from epiopt.dynamics.plan import sample_all
from epiopt.dynamics.symbolic import Array, column, tabulate
from epiopt.dynamics.system import System
from epiopt.problem import limits
from epiopt.problem.errors import InputError
from epiopt.problem.model import Time

_SEARCH_POINTS = 4096


def fixed_breaks(system: System, p: Array) -> Array:
    """Every such time that no plan can move: series, windows, periods of rules, campaign dates."""
    problem = system.problem

    def find() -> Array:
        ledger = ledger_for(system, problem.time.end.upper)
        spans = [*ledger.measures, *ledger.rules, *ledger.paths]
        times = [time for span in spans for time in (span.first, span.last)]  # type: ignore[attr-defined]
        times += [time for series in problem.series.values() for time in series.times]
        times += [time for campaign in problem.campaigns.values() for time in campaign.dates]
        times += [time for control in problem.controls.values() for time in control.window or ()]
        return distinct([*times, *_scheduled_corners(system, p)], problem.time, problem.time.end.upper)

    return system.built(("breaks", p.tobytes() if has_scheduled_corners(system) else b""), find)


def distinct(times: Iterable[float], time: Time, end: float) -> Array:
    """The start, the times strictly inside the run, each once, and the end."""
    inner = np.sort(np.fromiter(times, float))
    inner = inner[(inner > time.start + time.instant) & (inner < end - time.instant)]
    inner = inner[np.diff(inner, prepend=-np.inf) > time.instant]
    return np.concatenate([[time.start], inner, [end]])


def euler_grid(time: Time, end: float) -> Array:
    assert time.step
    return np.array([*(time.ticks(time.step, end=end) or [time.start]), end])


def knot_at(knots: Array, when: float, time: Time) -> int:
    """The first knot at or after a time, or else the last."""
    return min(int(np.searchsorted(knots, when - 2 * time.instant)), len(knots) - 1)


def insides(knots: Array, time: Time) -> Array:
    """For each interval, the time that says which step of a schedule it belongs to."""
    return knots[:-1] + 4 * time.instant if time.step else (knots[:-1] + knots[1:]) / 2


def has_scheduled_corners(system: System) -> bool:
    return system.built("scheduled", lambda: bool(ca.depends_on(column(system.corners.scheduled), system.z)))


def nudge(system: System) -> float:
    """How far inside an interval to read the time, so that `t < 10` is seen from the right side."""
    return 4 * system.problem.time.instant if has_scheduled_corners(system) else 0.0


def _scheduled_corners(system: System, p: Array) -> list[float]:
    """Where conditions such as `t > 10` or `mod(t, 1) < 0.25` change, by repeated bisection."""
    if not has_scheduled_corners(system) or system.problem.time.step:
        return []
    time, (_, series) = system.problem.time, system.inputs(p)
    sides = system.function("sides", lambda: column(system.corners.scheduled))

    def side(times: Array) -> Array:
        z = np.vstack([times, np.zeros((system.nx + system.nu, len(times))), sample_all(series, times)])
        return np.nan_to_num(tabulate(sides, z, p))

    # A window such as abs(t - 30) < 0.001 is found through the corner at its centre: hence two passes.
    found = np.zeros(0)
    for _ in range(2):
        grid = np.union1d(np.linspace(time.start, time.end.upper, _SEARCH_POINTS + 1), found)
        low, high = grid[:-1], grid[1:]
        while len(low) and np.max(high - low) > time.instant / 2:
            middle = (low + high) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
            changes = np.any(side(low) != side(high), axis=0)
            low, high = low[changes], high[changes]
            if len(low) > 4 * limits.PERIODS:
                cause = f"conditions on time change more than {limits.PERIODS:,} times"
                raise InputError(cause, "Lengthen their period.", "time", system.problem.origin)
        found = (low + high) / 2
    return list(found)
