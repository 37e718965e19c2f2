"""The charts of one replayed plan: its schedule, its epidemic and its spending."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from epiopt.dynamics.accrual import accrue, by_period
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.simulation import run
from epiopt.dynamics.symbolic import Array
from epiopt.problem.expressions import Call, Expression, Name, names_in, walk, written
from epiopt.problem.model import Problem, Series, family_of
from epiopt.reporting.charts import BASELINE, LIMIT, PLAN, Chart, Layer, ticks
from epiopt.results.record import Table, formatted, formatted_time

MOST_CHARTS = 24


def time_label(problem: Problem) -> str:
    return problem.time.unit or "time"


def titled(problem: Problem, name: str) -> str:
    return f"{name} ({problem.units[name]})" if name in problem.units else name


def outline(series: Series, end: float) -> tuple[Array, Array]:
    """The corners of a schedule's graph."""
    times, values = np.array(series.times), np.array(series.values)
    if series.interpolation == "linear":
        shown = np.append(times[times < end], end)
        return shown, np.interp(shown, times, values)
    times, values = times[times < end], values[times < end]
    return np.repeat(np.append(times, end), 2)[1:-1], np.repeat(values, 2)


def schedule_charts(replay: Replay) -> list[Chart]:
    problem, plan, charts = replay.system.problem, replay.plan, []
    for name, control in [item for item in problem.controls.items() if item[0] == family_of(item[0])][
        :MOST_CHARTS
    ]:
        layers = [Layer("area", *outline(plan[name], plan.end))]
        if control.baseline:
            layers.append(
                Layer(
                    "line", [problem.time.start, plan.end], [control.baseline] * 2, "baseline", BASELINE, True
                )
            )
        # The whole range is shown unless the plan would vanish in it.
        fits = control.upper - control.lower < 30 * (max(map(abs, plan[name].values)) or np.inf)
        charts.append(
            Chart(
                titled(problem, name),
                time_label(problem),
                layers,
                y_range=(control.lower, control.upper) if fits else None,
            )
        )
    return charts


def compared(
    title: str, replay: Replay, baseline: Replay | None, values: Callable[[Replay], Array], *extra: Layer
) -> Chart:
    layers = [
        Layer("line", replay.trajectory.t, values(replay), "with the plan" if baseline or extra else "")
    ]
    if baseline:
        layers.insert(
            0, Layer("line", baseline.trajectory.t, values(baseline), "baseline", BASELINE, dashed=True)
        )
    return Chart(title, time_label(replay.system.problem), [*layers, *extra])


def _followed(expression: Expression, replay: Replay) -> Array:
    return np.asarray(replay.follow([expression])[0])


def _summed(rows: list[int], replay: Replay) -> Array:
    return np.asarray(replay.trajectory.x[rows].sum(axis=0))


def subjects(problem: Problem, total: Expression) -> list[Expression]:
    """What a total counts: the expressions inside its integrals, peaks and final values."""
    found, pending, seen = [], [total], set()
    while pending:
        for node in walk(pending.pop(), into_totals=False):
            if isinstance(node, Name) and node.name in problem.outcomes and node.name not in seen:
                seen.add(node.name)
                pending.append(problem.outcomes[node.name])
            elif isinstance(node, Call) and node.function in ("integral", "final", "at", "peak"):
                found.append(node.arguments[0])
    return list(dict.fromkeys(found))


def burden_charts(replay: Replay, baseline: Replay | None) -> list[Chart]:
    """What the goal counts over time, and each rule that holds at all times beside its limit."""
    problem, charts = replay.system.problem, []
    goal = (
        Name(problem.frontier.burden)
        if problem.frontier
        else problem.objective and problem.objective.expression
    )
    counted = subjects(problem, goal) if goal else []
    # What is counted member by member is shown as one sum.
    titles = {re.sub(r"\[[^]]*\]", "", written(subject)) for subject in counted}
    shown = (
        {f"{titles.pop()}, all groups": Call("+", tuple(counted))}
        if len(titles) == 1 < len(counted)
        else {written(s): s for s in counted[:2]}
    )
    for title, subject in shown.items():
        if not set(names_in(subject)) <= {*problem.controls, *problem.values}:
            charts.append(compared(titled(problem, title), replay, baseline, partial(_followed, subject)))
    for name, rule in [
        (name, rule)
        for name, rule in problem.constraints.items()
        if rule.at_all_times and name == family_of(name)
    ][:4]:
        opens, closes = rule.window or (-np.inf, np.inf)
        bound = np.where(replay.trajectory.within(opens, closes), replay.follow([rule.right])[0], np.nan)
        limit = Layer("line", replay.trajectory.t, bound, "limit", LIMIT, dashed=True)
        charts.append(
            compared(f"{name}: {rule.text}", replay, baseline, partial(_followed, rule.left), limit)
        )
    return charts


def state_charts(replay: Replay, baseline: Replay | None) -> list[Chart]:
    """One chart for each state, summed over its groups."""
    problem = replay.system.problem
    families: dict[str, list[int]] = {}
    for index, name in enumerate(problem.states):
        families.setdefault(family_of(name), []).append(index)
    return [
        compared(
            titled(problem, name) + ", all groups" * (len(rows) > 1), replay, baseline, partial(_summed, rows)
        )
        for name, rows in list(families.items())[:MOST_CHARTS]
    ]


def period_edges(problem: Problem, end: float) -> Array:
    """The periods in which the plan is made or, failing those, round ones."""
    time = problem.time
    lengths = [control.every for control in problem.controls.values() if control.every]
    lengths += [rule.every for rule in problem.constraints.values() if rule.every]
    usable = [every for every in lengths if 2 <= (end - time.start) / every <= 60]
    every = min(usable) if usable else np.diff(ticks(0, end - time.start, 20)[0][:2])[0]
    return np.array([*time.ticks(every, end=end), end])


def spending(replay: Replay) -> tuple[list[Chart], Table]:
    """The cost outcome, and any other total that a constraint caps, period by period."""
    problem, edges = replay.system.problem, period_edges(replay.system.problem, replay.plan.end)
    accrual = accrue(
        Replay(replay.system, replay.plan, trajectory=run(replay.system, replay.plan, stops=edges.tolist()))
    )
    accounts: dict[str, tuple[Array, float | None]] = {}
    if problem.frontier:
        accounts[problem.frontier.cost] = (accrual.outcomes[problem.frontier.cost], None)
    for index, rule in enumerate(replay.ledger.rules):
        constraint = problem.constraints[rule.name]
        uses = {replay.ledger.measures[k].kind for k in replay.slopes[1 + index, :].sparsity().get_col()}
        if (
            rule.relation == "<="
            and not constraint.every
            and rule.name == family_of(rule.name)
            and "integral" in uses
            and len(accounts) < 3
        ):
            accounts[written(constraint.left)] = (accrual.left_sides[index], replay.right[index])
    if not accounts and problem.objective and not problem.objective.maximize:
        goal = problem.objective.expression
        names = {name for subject in subjects(problem, goal) for name in names_in(subject)}
        if names & set(problem.controls) and all(
            measure.kind == "integral" for measure in replay.ledger.measures
        ):
            accounts[written(goal)] = (accrual.objective, None)
    charts, columns = [], []
    for name, (accrued, cap) in accounts.items():
        columns.append(by_period(accrual.times, accrued, edges))
        bars = Layer(
            "bars",
            edges[:-1],
            columns[-1],
            other=edges[1:],
            labels=[formatted(value) for value in columns[-1]],
        )
        layers = [Layer("area", accrual.times, accrued, colour=PLAN)]
        if cap is not None and cap < 10 * accrued.max():
            layers.append(Layer("line", edges[[0, -1]], [cap, cap], "limit", LIMIT, dashed=True))
        charts.append(Chart(f"{titled(problem, name)}, in each period", time_label(problem), [bars]))
        charts.append(Chart(f"{titled(problem, name)}, so far", time_label(problem), layers))
    rows = [
        [formatted_time(a), formatted_time(b), *values]
        for a, b, *values in zip(edges, edges[1:], *columns, strict=False)
    ]
    return charts, Table("Spending", ["from", "to", *accounts], rows if accounts else [])
