"""Plans: what each control does over time, and the timing that goes with it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epiopt.dynamics.symbolic import Array
from epiopt.problem.model import Control, Problem, Series, Time


@dataclass(frozen=True)
class Plan(Mapping[str, Series]):
    """A schedule for each control, the end time, and the interval of each campaign that has a free one."""

    controls: Mapping[str, Series]
    end: float
    intervals: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Series:
        return self.controls[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.controls)

    def __len__(self) -> int:
        return len(self.controls)


def sample(series: Series, times: Array, inside: Array | None = None) -> Array:
    """Values at `times`. At a jump, `inside` is a nearby time on the side that is wanted."""
    knots, values = np.asarray(series.times), np.asarray(series.values)
    if series.interpolation == "linear":
        return np.interp(times, knots, values)
    position = np.searchsorted(knots, times if inside is None else inside, side="right")
    return values[np.maximum(position - 1, 0)]


def sample_all(schedules: list[Series], times: Array, inside: Array | None = None) -> Array:
    return np.array([sample(series, times, inside) for series in schedules]).reshape(
        len(schedules), len(times)
    )


def held(control: Control, level: float, time: Time) -> Series:
    """One level throughout the control's window, and off outside it."""
    first, last = control.window or (time.start, np.inf)
    steps = [(time.start, control.off)] if first > time.start else []
    steps.append((max(first, time.start), level))
    if last < time.end.upper:
        steps.append((last, control.off))
    return Series(tuple(t for t, _ in steps), tuple(float(value) for _, value in steps))


def baseline_plan(problem: Problem, like: Plan | None = None) -> Plan:
    """Today's practice, over the horizon of `like` or else the longest one.

    A campaign that has a free interval comes as seldom as it may.
    """
    time = problem.time
    controls = {name: Series((time.start,), (control.usual,)) for name, control in problem.controls.items()}
    intervals = {name: c.interval.upper for name, c in problem.campaigns.items() if c.interval}
    return Plan(controls, like.end if like else time.end.upper, intervals)


def campaign_dates(problem: Problem, end: float, intervals: Mapping[str, float]) -> dict[str, list[float]]:
    time = problem.time
    return {
        name: time.ticks(intervals[name], campaign.dates[0], end)
        if campaign.interval
        else [date for date in campaign.dates if date < end - time.instant]
        for name, campaign in problem.campaigns.items()
    }


def switch_times(series: Series, control: Control) -> list[float]:
    """Where a stepped control jumps; for a free-form one, where it reaches or leaves a bound."""
    values = np.asarray(series.values)
    if not control.free_form or control.levels:
        return [series.times[k + 1] for k in np.flatnonzero(np.diff(values))]
    side = (values >= control.upper).astype(int) - (values <= control.lower)
    changes = np.flatnonzero(np.diff(side))
    # A line leaves a bound at its last point there; a step leaves it at the next.
    leaves_early = series.interpolation == "linear"
    return [series.times[k if leaves_early and side[k] else k + 1] for k in changes]


def activity(series: Series, control: Control, time: Time, end: float) -> tuple[Array, Array, Array]:
    """The start of each period of a control, whether it is on then, and whether it has just come on."""
    starts = np.array(time.ticks(control.every or time.span, end=end))
    edges = np.union1d(starts, [t for t in series.times if time.start < t < end - time.instant])
    edges = edges[np.append(np.diff(edges) > time.instant, True)]
    on = sample(series, (edges + np.append(edges[1:], end)) / 2) > control.off
    period = np.searchsorted(starts, edges + time.instant, side="right") - 1
    used = np.bincount(period, on, len(starts)) > 0
    came_on = on & ~np.append(control.usual > control.off, on[:-1])
    return starts, used, np.bincount(period, came_on, len(starts))


def blend(plans: Sequence[tuple[float, Plan]]) -> Plan:
    """A weighted mean of the plans, with the timing of the weightiest."""
    leader, schedules = max(plans, key=lambda pair: pair[0])[1], {}
    for name, series in leader.items():
        times = np.unique(np.concatenate([plan[name].times for _, plan in plans]))
        values = np.sum([share * sample(plan[name], times) for share, plan in plans], axis=0)
        schedules[name] = Series(tuple(times.tolist()), tuple(values.tolist()), series.interpolation)
    return Plan(schedules, leader.end, leader.intervals)
