"""One point of a frontier as a task: a question about the base problem, and its checked answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epiopt.dynamics.plan import Plan, sample
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.simulation import BlowUp
from epiopt.problem.expressions import Name, Number, call
from epiopt.problem.model import Constraint, Frozen, Objective, Problem, Series
from epiopt.results.plan_files import plan_of
from epiopt.results.record import plain
from epiopt.solving.chain import run_chain, run_recipe
from epiopt.solving.clock import Clock
from epiopt.solving.iterate import Iterate
from epiopt.solving.probing import ROUGH, Probe
from epiopt.solving.recipe import Recipe
from epiopt.solving.search import Search
from epiopt.solving.shared import shared_system
from epiopt.solving.verdict import conclude

CAP = "frontier cap"
Answer = dict[str, Any]


@dataclass(frozen=True)
class Question:
    """Minimise `weights` · (cost, burden), keeping the outcome `capped` at or below `cap`."""

    weights: tuple[float, float]
    capped: str | None = None
    cap: float | None = None
    # Answers nearby, with the share of each in the start. With any, one warm start is tried first.
    neighbours: list[tuple[float, Answer]] = field(default_factory=list)
    thorough: bool = False


def answer(
    problem: Problem, recipe: Recipe, tolerance: float, seed: int, question: Question, clock: Clock
) -> Answer:
    search = Search(_posed(problem, question), tolerance, seed, clock, lambda _: None)
    search.system = shared_system(problem).restated(search.problem)
    plans = [(share, plan_of(problem, near)) for share, near in question.neighbours]
    starts = [plan for _, plan in plans] if question.thorough else [_blend(plans)] if plans else []
    for plan in starts:
        try:
            search.hints.append(Probe("neighbour", Replay(search.system, plan, tolerance=ROUGH)))
        except BlowUp:
            continue
    infeasibility = None
    if search.hints and not question.thorough:
        search.follow(max(question.neighbours, key=lambda pair: pair[0])[1]["knots"])
        run_recipe(search, replace(recipe, starts=1))
        search.follow(None)
    if not search.solved:
        infeasibility = run_chain(search, replace(recipe, starts=recipe.starts + len(search.hints)))
    solution, best = conclude(search, recipe, infeasibility, with_baseline=False), search.best()
    reusable = (
        best and isinstance(best.state, Iterate) and not any(c.free_form for c in problem.controls.values())
    )
    assert problem.frontier
    return {
        **{
            key: plain(getattr(solution, key))
            for key in ("status", "message", "outcomes", "plan", "end_time", "intervals")
        },
        "cost": solution.outcomes.get(problem.frontier.cost),
        "burden": solution.outcomes.get(problem.frontier.burden),
        "shadow_price": solution.constraints[CAP].shadow_price if CAP in solution.constraints else None,
        "knots": best.state.transcript.mesh.knots.tolist() if reusable else [],  # type: ignore[union-attr]
    }


def _posed(problem: Problem, question: Question) -> Problem:
    assert problem.frontier
    names = (problem.frontier.cost, problem.frontier.burden)
    terms = [
        call("*", Number(weight), Name(name))
        for weight, name in zip(question.weights, names, strict=True)
        if weight
    ]
    constraints = dict(problem.constraints)
    if question.capped and question.cap is not None:
        text = f"{question.capped} <= {question.cap:.8g}"
        constraints[CAP] = Constraint(
            Name(question.capped), "<=", Number(question.cap), text, at_all_times=False
        )
    return replace(
        problem, objective=Objective(call("+", *terms), maximize=False), constraints=Frozen(constraints)
    )


def _blend(plans: Sequence[tuple[float, Plan]]) -> Plan:
    """A weighted mean of the plans, with the timing of the weightiest."""
    leader, schedules = max(plans, key=lambda pair: pair[0])[1], {}
    for name, series in leader.items():
        times = np.unique(np.concatenate([plan[name].times for _, plan in plans]))
        values = np.sum([share * sample(plan[name], times) for share, plan in plans], axis=0)
        schedules[name] = Series(tuple(times.tolist()), tuple(values.tolist()), series.interpolation)
    return Plan(schedules, leader.end, leader.intervals)
