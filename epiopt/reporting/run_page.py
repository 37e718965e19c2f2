"""The report of a simulation or a solution."""

from typing import Any

import numpy as np

from epiopt.dynamics.replay import PATH_TOLERANCE, TOTAL_TOLERANCE
from epiopt.problem.model import Problem
from epiopt.reporting import run_charts
from epiopt.reporting.charts import Chart, Layer
from epiopt.reporting.diagram import diagram_of
from epiopt.reporting.group_charts import heatmaps, member_tables
from epiopt.reporting.page import Report, Section
from epiopt.results.plan_files import plan_table
from epiopt.results.record import Table, formatted, formatted_time
from epiopt.results.solution import Run, Solution

_BASELINE = "The dashed line is the baseline: each control at today's level, or off if the file gives none."


def report_of(run: Run) -> Report:
    summary = {table.title: table for table in run._tables()}
    replay, baseline, problem = run._replay, run._baseline_replay, run._problem

    def take(*titles: str) -> list[Table]:
        return [summary.pop(title) for title in titles if title in summary]

    if replay is None:
        return Report(
            [
                *(Section(title, tables=[table]) for title, table in summary.items()),
                *_checks(run),
                *model_sections(problem),
            ]
        )
    spending_charts, spending = run_charts.spending(replay)
    members = member_tables(run)
    burdens = run_charts.burden_charts(replay, baseline)
    states = [
        chart
        for chart in run_charts.state_charts(replay, baseline)
        if chart.title not in {c.title for c in burdens}
    ]
    sections = [
        Section("Warnings", tables=take("Warnings")),
        Section(
            "Schedule",
            "",
            [*run_charts.schedule_charts(replay), *heatmaps(replay)],
            take("Phases", "Campaigns") or ([] if members else take("Schedule")),
        ),
        Section("Who gets what", tables=members),
        Section("The schedule as a table", tables=take("Schedule"), folded=True),
        Section(
            "The epidemic" if problem.flows else "The states",
            _BASELINE if baseline else "",
            burdens + states,
            take("Outcomes"),
        ),
        Section("Spending", figures=spending_charts),
        Section("What binds", _worth(run), tables=take("Constraints") + _period_tables(run)),
        *(Section(title, tables=[table]) for title, table in summary.items()),
        *_checks(run),
        *model_sections(problem),
    ]
    samples = run.trajectory
    rows = np.array(list(samples.values())).T
    # The last sample at each time is the one after any jump.
    kept = rows[np.append(np.diff(rows[:, 0]) > 0, True)]
    header = ["t" if "time" in samples else "time", *list(samples)[1:]]
    tables = {
        "plan": plan_table(problem, replay.plan),
        "trajectory": Table("trajectory", header, kept.tolist()),
    }
    tables["outcomes"] = Table(
        "outcomes", ["problem", "outcome", "value"], [[problem.title, *item] for item in run.outcomes.items()]
    )
    tables["spending"] = spending
    tables |= {f"groups-{number}" if number else "groups": table for number, table in enumerate(members)}
    texts = run._exports() if isinstance(run, Solution) and run._exports else {}
    return Report(
        [s for s in sections if s.figures or s.tables], tables, texts=texts, key_figures=key_figures(run)
    )


def key_figures(run: Run) -> list[tuple[str, str, str]]:
    before = run.baseline.outcomes if run.baseline else {}
    return [
        (
            run_charts.titled(run._problem, name),
            formatted(value),
            f"baseline {formatted(before[name])}" if name in before else "",
        )
        for name, value in [item for item in run.outcomes.items() if "[" not in item[0]][:8]
    ]


def _worth(run: Run) -> str:
    sentences: list[str] = []
    for name, result in run.constraints.items():
        if result.shadow_price and "==" not in result.rule and len(sentences) < 4:
            step = 10.0 ** np.floor(np.log10(max(_limit_size(run, name), 1e-300)) - 2)
            change = result.shadow_price * step * (-1 if ">=" in result.rule else 1)
            if abs(change) > 1e-7 * abs(run.objective or 0):
                sentences.append(
                    f"Relaxing '{name}' by {formatted(step)}{' in every period' * bool(result.periods)} would"
                    f" {'raise' if change > 0 else 'lower'} {run._goal()} by "
                    f"about {formatted(float(f'{abs(change):.3g}'))}."
                )
    return " ".join(sentences)


def _limit_size(run: Run, name: str) -> float:
    return float(max(s.scale for s in (*run._replay.totals, *run._replay.paths) if s.rule.name == name))


def _period_tables(run: Run) -> list[Table]:
    return [
        Table(
            f"{name}, by period",
            ["from", "slack", "shadow price"],
            [[formatted_time(p.start), p.slack, p.shadow_price] for p in result.periods],
        )
        for name, result in run.constraints.items()
        if result.periods
    ][:4]


def _checks(run: Run) -> list[Section]:
    if not isinstance(run, Solution):
        return []
    solver, check = run.solver, run.check
    rows = [
        [a.recipe, a.step, a.ending, a.intervals, a.iterations, a.objective, round(a.seconds, 2)]
        for a in solver.attempts
    ]
    header = ["recipe", "step", "ending", "intervals", "iterations", "its objective", "seconds"]
    attempts = Section(
        f"All {len(rows)} attempts ({solver.seconds:.1f} s)",
        tables=[Table("Attempts", header, rows)],
        folded=True,
    )
    if run.objective is None:
        return [attempts]
    allowed = f"{solver.tolerance:g}"
    found: list[list[Any]] = [
        ["Optimiser and replay disagree on the objective by", check.objective_error, allowed],
        [
            "Worst breach of a constraint, between grid points too",
            check.max_violation,
            f"{TOTAL_TOLERANCE:g} for totals, {PATH_TOLERANCE:g} at all times",
        ],
        ["Gain still possible nearby, to first order", check.optimality_gap, allowed],
        ["Gap to the bound on all discrete choices", run.integer and run.integer.gap, allowed],
    ]
    table = Table(
        "Checks",
        ["check", "found (relative)", "allowed"],
        [[w, f"{v:.1e}" if v else "0", a] for w, v, a in found if v is not None],
    )
    text = (
        "Every figure above comes from running the plan through an "
        "integrator that shares no grid with the optimiser."
    )
    if run._problem and run._problem.time.step:
        text = (
            "Every figure above comes from stepping the plan through the difference equations, "
            "apart from the optimiser."
        )
    return [Section("Checks", text, tables=[table]), *_principle(run), attempts]


def _principle(solution: Solution) -> list[Section]:
    principle, problem = solution.maximum_principle, solution._problem
    if principle is None or problem is None:
        return []

    def charts(title: str, curves: dict[str, list[float | None]]) -> list[Chart]:
        shown = list(curves.items())[:12]
        return [
            Chart(
                f"{title} of {name}", run_charts.time_label(problem), [Layer("line", principle.times, values)]
            )
            for name, values in shown
        ]

    free_form = any(control.free_form for control in problem.controls.values())
    side = "above" if problem.objective.maximize else "below"
    verdict = "holds" if principle.holds else "does not hold"
    text = (
        f"The maximum principle {verdict}: choosing the best level at each "
        f"time would gain {principle.gap:.1e} of the objective."
        if free_form
        else "The controls are constant in each period, "
        "so the maximum principle applies to each period's average"
        + (", where it holds." if solution.status == "optimal" and not solution.integer else ".")
    )
    text += f" A switching function {side} zero calls for more of its control."
    costates = Section(
        "Costates",
        "What one more unit of a state, at each time, would add to the objective.",
        charts("Costate", principle.costates),
        folded=True,
    )
    return [Section("Why this plan", text, charts("Switching function", principle.switching)), costates]


def model_sections(problem: Problem | None) -> list[Section]:
    if problem is None:
        return []
    stated = problem.document.get("parameters", {})
    notes = {name: entry.get("description", "") for name, entry in stated.items() if isinstance(entry, dict)}
    rows = [
        [name, problem.values.get(name), problem.units.get(name, ""), notes.get(name, "")]
        for name in problem.parameters
    ]
    table = Table("Parameters", ["name", "value", "unit", "description"], rows).without_empty_columns()
    diagram = diagram_of(problem)
    return [
        *([Section("The model", diagram.caption, [diagram])] if diagram else []),
        *([Section("Parameters", tables=[table], folded=True)] if rows else []),
    ]
