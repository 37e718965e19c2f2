"""Running a plan through the model."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from epiopt.dynamics.integrator import RUNAWAY, Integrator, Stalled
from epiopt.dynamics.ledger import ledger_for
from epiopt.dynamics.plan import Plan, campaign_dates, sample_all
from epiopt.dynamics.symbolic import Array, tabulate
from epiopt.dynamics.system import System
from epiopt.dynamics.timeline import distinct, euler_grid, fixed_breaks, insides, knot_at, nudge
from epiopt.dynamics.trajectory import Trajectory
from epiopt.problem.model import Series

EXACT = 1e-11
NO_PARAMETERS = np.zeros(0)
_SAMPLES = 400
_ZOOM_ROUNDS = 6
_ZOOMS_A_ROUND = 400


class BlowUp(Exception):
    """The model left the finite numbers just after the point that `locate` finds."""

    def __init__(self, locate: Callable[[], Array]) -> None:
        super().__init__("the model blows up")
        self.locate = locate


@dataclass(frozen=True)
class Course:
    """A run cut into smooth stretches, with the controls and series at both ends of each."""

    knots: Array
    inside: Array
    opening: Array
    closing: Array
    campaigns: dict[int, Array]  # knot -> which campaigns happen there

    def settings(self, stretch: int, start: float, end: float, p: Array) -> Array:
        inputs = self.inputs(np.array([stretch, stretch]), np.array([start, end]))
        return np.concatenate([[start, end - start], inputs.T.ravel(), p])

    def inputs(self, stretches: Array, times: Array) -> Array:
        start, length = self.knots[stretches], np.diff(self.knots)[stretches]
        share = np.clip((times - start) / np.where(length > 0, length, 1), 0, 1)
        opening = self.opening[:, stretches]
        return opening + share * (self.closing[:, stretches] - opening)


def lay_course(
    system: System, plan: Plan, p: Array, knots: Array | None = None, stops: Sequence[float] = ()
) -> Course:
    problem, time = system.problem, system.problem.time
    schedules = [*(plan[name] for name in problem.controls), *system.inputs(p)[1]]
    dates = campaign_dates(problem, plan.end, plan.intervals)
    if knots is None and time.step:
        knots = euler_grid(time, plan.end)
    elif knots is None:
        changes = [when for series in schedules[: system.nu] for when in _changes(series)]
        knots = distinct(
            [*fixed_breaks(system, p), *stops, *changes, *(d for c in dates.values() for d in c)],
            time,
            plan.end,
        )
    inside = insides(knots, time)
    opening, closing = (sample_all(schedules, ends, inside) for ends in (knots[:-1], knots[1:]))
    if time.step:
        closing[: system.nu] = opening[: system.nu]
        closing[system.nu :] = sample_all(schedules[system.nu :], knots[1:], knots[1:] + 4 * time.instant)
    campaigns: dict[int, Array] = {}
    for index, name in enumerate(dates):
        for date in dates[name]:
            campaigns.setdefault(knot_at(knots, date, time), np.zeros(len(dates)))[index] = 1
    campaigns.pop(len(knots) - 1, None)
    return Course(knots, inside, opening, closing, campaigns)


def _changes(series: Series) -> Array:
    changed = np.diff(series.values) != 0
    bends = np.append(False, changed) | (np.append(changed, False) & (series.interpolation == "linear"))
    return np.array(series.times)[bends]


def integrator_for(system: System, tolerance: float) -> Integrator:
    return system.built(("integrator", tolerance), lambda: Integrator(system, _guarded(system), tolerance))


def run(
    system: System,
    plan: Plan,
    p: Array = NO_PARAMETERS,
    tolerance: float = EXACT,
    stops: Sequence[float] = (),
) -> Trajectory:
    """Simulate a plan, or raise BlowUp. There will be samples exactly at the `stops`."""
    course = lay_course(system, plan, p, stops=stops)
    y = np.concatenate([system.inputs(p)[0], np.zeros(system.integral_count)])
    if system.problem.time.step:
        stretches, t, path = _step(system, course, y, p)
    else:
        integrator = integrator_for(system, tolerance)
        integrator.floor = integrator.first_floor
        y = np.append(y, np.zeros(len(integrator.sizes) - len(y)))
        stretches, t, path = _integrate(system, integrator, course, y, p)
        stretches, t, path = _zoom(system, integrator, course, plan, stretches, t, path, p)
    z, watched = _observe(system, course, stretches, t, path, p)
    broken = ~np.all(np.abs(np.vstack([path, watched])) < RUNAWAY, axis=0)
    if broken.any():
        raise BlowUp(lambda: z[:, max(int(broken.argmax()) - 1, 0)])
    closing = np.append(np.diff(stretches) > 0, True)
    sums = path[system.nx : system.nx + system.integral_count]
    return Trajectory(system.problem.time, z, sums, watched, course.inside[stretches], closing, system.nx)


def _observe(
    system: System, course: Course, stretches: Array, t: Array, y: Array, p: Array
) -> tuple[Array, Array]:
    z = np.vstack([t, y[: system.nx], course.inputs(stretches, t)])
    seen = z.copy()
    if margin := nudge(system):
        last = np.inf if system.problem.time.step else course.knots[stretches + 1] - margin
        seen[0] = np.minimum(np.maximum(t, course.knots[stretches] + margin), last)
        seen[0] += margin * (t == course.knots[stretches + 1]) * np.isinf(last)
    return z, tabulate(system.watch_function, seen, p)


def _after_campaigns(system: System, course: Course, stretch: int, y: Array, p: Array) -> Array:
    z = np.concatenate([[course.knots[stretch] + nudge(system)], y[: system.nx], course.opening[:, stretch]])
    jump = tabulate(system.impulse_function, z, p, course.campaigns[stretch]).ravel()
    return y + np.pad(jump, (0, len(y) - len(jump)))


def _integrate(
    system: System, integrator: Integrator, course: Course, y: Array, p: Array
) -> tuple[Array, ...]:
    knots = course.knots
    stretches, times, columns = [np.zeros(1, int)], [knots[:1]], [y[:, None]]
    density = _SAMPLES / max(knots[-1] - knots[0], system.problem.time.instant)
    for stretch, (start, end) in enumerate(itertools.pairwise(knots)):
        if stretch in course.campaigns:
            y = _after_campaigns(system, course, stretch, y, p)
        try:
            outputs = max(2, round((end - start) * density))
            shares, path = integrator.advance(y, course.settings(stretch, start, end, p), outputs)
        except Stalled:
            raise BlowUp(partial(_last_good_point, system, integrator, course, stretch, y, p)) from None
        times.append(np.concatenate([[start], start + shares[:-1] * (end - start), [end]]))
        stretches.append(np.full(len(shares) + 1, stretch))
        columns.append(np.column_stack([y, path]))
        y = path[:, -1]
    return np.concatenate(stretches), np.concatenate(times), np.hstack(columns)


def _last_good_point(
    system: System, integrator: Integrator, course: Course, stretch: int, y: Array, p: Array
) -> Array:
    start, end = course.knots[stretch : stretch + 2]
    floor, integrator.floor = integrator.floor, 2
    for _ in range(12):
        middle = (start + end) / 2
        try:
            y = integrator.advance(y, course.settings(stretch, start, middle, p))[1][:, -1]
            start = middle
        except Stalled:
            end = middle
    integrator.floor = floor
    return np.concatenate(
        [[start], y[: system.nx], course.inputs(np.array([stretch]), np.array([start]))[:, 0]]
    )


def _guards(system: System, end: float) -> list[tuple[int, float, float, float]]:
    """The maxima that must be found between samples too: (watch, sign, first time, last time)."""
    ledger = ledger_for(system, end)
    guards = [(index, 1.0, -np.inf, np.inf) for index in range(len(system.exposed))]
    guards += [(m.index, 1.0, m.first, m.last) for m in ledger.measures if m.kind == "peak"]
    for rule in ledger.paths:
        assert rule.watch is not None
        guards += [
            (rule.watch, sign, rule.first, rule.last) for sign in ((1, -1) if rule.relation == "==" else (1,))
        ]
    return guards


def _guarded(system: System) -> list[int]:
    return sorted({guard[0] for guard in _guards(system, system.problem.time.end.upper)})


def _zoom(
    system: System,
    integrator: Integrator,
    course: Course,
    plan: Plan,
    stretches: Array,
    t: Array,
    y: Array,
    p: Array,
) -> tuple[Array, ...]:
    """Add samples wherever a state leaps or a guarded expression could peak unseen between two."""
    guards, guarded = _guards(system, plan.end), _guarded(system)
    precision = max(1e-7, 300 * integrator.tolerance)
    for _ in range(_ZOOM_ROUNDS):
        gap = np.diff(t)
        open_gap = (np.diff(stretches) == 0) & (gap > 50 * system.problem.time.instant)
        states = y[: len(system.position)]
        leaps = np.abs(np.diff(states)) / (np.abs(states).max(axis=1, keepdims=True) + 1e-300)
        urgency = leaps.max(axis=0) / 0.1
        watched = _observe(system, course, stretches, t, y, p)[1] if guards else y
        inside = course.inside[stretches]
        for watch, sign, first, last in guards:
            chosen = (inside >= first) & (inside < last)
            area = np.diff(y[len(y) - len(guarded) + guarded.index(watch)])
            if chosen.any():
                doubt = _doubt(t, sign * watched[watch], sign * area, open_gap, chosen, precision)
                urgency = np.maximum(urgency, doubt)
        urgency = np.where(open_gap, np.nan_to_num(urgency), 0)
        wanted = [i for i in np.argsort(-urgency)[:_ZOOMS_A_ROUND] if urgency[i] > 1]
        if not wanted:
            break
        places, times, columns = [], [], []
        for i in wanted:
            try:
                shares, path = integrator.advance(
                    y[:, i], course.settings(stretches[i], t[i], t[i + 1], p), 16
                )
            except Stalled:
                continue
            places += [i + 1] * 15
            times += list(t[i] + shares[-16:-1] * gap[i])
            columns += list(path.T[-16:-1])
        if not places:
            break
        stretches, t = np.insert(stretches, places, stretches[places]), np.insert(t, places, times)
        y = np.insert(y, places, np.array(columns).T, axis=1)
    return stretches, t, y


def _doubt(t: Array, values: Array, area: Array, open_gap: Array, chosen: Array, precision: float) -> Array:
    """Above 1 for each gap between samples that may hide a higher value than any seen."""
    size = np.abs(values[chosen]).max() + 1e-300
    gap = np.where(open_gap, np.diff(t), np.inf)
    slope = np.diff(values) / gap
    bend = np.where(open_gap[1:] & open_gap[:-1], -2 * np.diff(slope) / (gap[1:] + gap[:-1]), 0)
    bend = np.maximum(np.append(bend, 0), np.append(0, bend)).clip(0)
    # Twice the bulge of the local parabola, to be safe.
    bulge = bend * np.diff(t) ** 2 / 4
    rise = np.abs(np.diff(values))
    crest = bulge * (1 - np.minimum(rise / (4 * bulge + 1e-300), 1)) ** 2
    near_top = (np.maximum(values[1:], values[:-1]) + crest - values[chosen].max()) / (precision * size)
    # The integrator's own integral has seen every step, so it gives away a spike that the samples missed.
    noise = 1e-7 * np.abs(np.cumsum(area)).max() / gap
    unseen = (area / gap - (values[1:] + values[:-1]) / 2 - bulge - noise) / (
        max(1e-4, 10 * precision) * size
    )
    return np.where(chosen[1:] & chosen[:-1], np.maximum(near_top, unseen), 0)


def _step(system: System, course: Course, y: Array, p: Array) -> tuple[Array, ...]:
    """The difference equation, with two samples for each step."""

    def make() -> ca.Function:
        sums, length = ca.SX.sym("sums", system.integral_count), ca.SX.sym("length")
        state = ca.vertcat(system.x, sums)
        given = ca.vertcat(length, system.t, system.u, system.s)
        return ca.Function("step", [state, given, system.p], [state + length * system.rates])

    knots, step = course.knots, system.built("step", make)
    given = np.vstack([np.diff(knots), knots[:-1] + nudge(system), course.opening])
    edges = sorted({0, *course.campaigns, len(knots) - 1})
    columns = [y[:, None]]
    for first, last in itertools.pairwise(edges):
        if first in course.campaigns:
            y = _after_campaigns(system, course, first, y, p)
        path = step.mapaccum(last - first)(y, given[:, first:last], p).full()
        columns += [y[:, None], np.repeat(path, 2, axis=1)[:, :-1]]
        y = path[:, -1]
    stretches = np.append(0, np.repeat(np.arange(len(knots) - 1), 2))
    return stretches, np.repeat(knots, 2)[:-1], np.hstack(columns)
