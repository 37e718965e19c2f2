"""One point of a frontier as a task: a question about the base problem, and its checked answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epiopt.dynamics.plan import Plan, blend
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.simulation import BlowUp
from epiopt.problem.expressions import Name, Number, call
from epiopt.problem.model import Constraint, Frozen, Objective, Problem
from epiopt.results.plan_files import plan_of
from epiopt.results.record import plain
from epiopt.solving.chain import run_chain
from epiopt.solving.clock import Clock
from epiopt.solving.direct import complete, first_transcript, solve_nearby
from epiopt.solving.iterate import Iterate
from epiopt.solving.optimiser import Optimiser
from epiopt.solving.probing import ROUGH, Probe
from epiopt.solving.recipe import Recipe
from epiopt.solving.search import Search
from epiopt.solving.shared import shared_system
from epiopt.solving.timing import widest_dials
from epiopt.solving.verdict import conclude
from epiopt.transcriptions.mesh import skeleton
from epiopt.transcriptions.transcript import Transcript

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
    reference: float | None = None  # the cap at which a programme that many points share is built
    is_free: bool = False  # whether a cap close to this one would do as well


def answer(
    problem: Problem, recipe: Recipe, tolerance: float, seed: int, question: Question, clock: Clock
) -> Answer:
    def searching(asked: Question) -> Search:
        search = Search(_posed(problem, asked), tolerance, seed, clock, lambda _: None)
        search.system = shared_system(problem).restated(search.problem)
        return search

    plans = [(share, plan_of(near)) for share, near in question.neighbours]
    starts = [plan for _, plan in plans] if question.thorough else [blend(plans)] if plans else []
    search, infeasibility = None, None
    if starts and not question.thorough and recipe.method == "collocation":
        search = _from_nearby(searching, recipe, question, starts[0])
    if search is None or not search.solved:
        search = searching(question)
        search.hints = _probes(search, starts)
        infeasibility = run_chain(
            search, replace(recipe, starts=max(recipe.starts - 1, len(search.hints) + 1))
        )
    solution, best = conclude(search, recipe, infeasibility, with_baseline=False), search.best()
    final = best.state.transcript if best and isinstance(best.state, Iterate) else None
    # A mesh serves other points if nothing on it moves, and nothing was smoothed or left to branching.
    is_still = final and not final.mesh.held and all(dial.lower == dial.upper for dial in final.mesh.dials)
    is_plain = (
        final
        and final.system.corners.treatment == "sharp"
        and not final.decisions.choices
        and not any(c.free_form for c in problem.controls.values())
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
        "knots": final.mesh.knots.tolist() if final and is_still and is_plain else [],
    }


def _from_nearby(
    searching: Callable[[Question], Search], recipe: Recipe, question: Question, start: Plan
) -> Search:
    """One warm start. Where only the cap differs between points, they all use one programme."""
    knots = sorted({knot for _, near in question.neighbours for knot in near["knots"]})
    search = searching(question)
    search.hints = _probes(search, [start])
    if not (search.hints and knots and question.cap and question.reference):
        solve_nearby(Optimiser(search, recipe))
        return search
    # A cap that the tracer chose may give a little, since the point is then listed at its own cost.
    spare = search.tolerance * abs(question.cap) * question.is_free
    guess, search = search.hints[0].guess, searching(replace(question, cap=question.cap + spare))
    search.loose_rules = {CAP} if spare else set()

    def build() -> Transcript:
        first = Optimiser(searching(replace(question, cap=question.reference)), recipe)
        rough = first_transcript(first, widest_dials(first.search.system), first.search.probes)
        return first.transcribe(
            skeleton(first.search.system, rough.mesh.dials).with_knots(np.array(knots)),
            rough.scales,
            rough.adjustments,
        )

    built = search.system.built(
        (
            "frontier",
            question.weights,
            question.capped,
            question.reference,
            search.seed,
            recipe.degree,
            *knots,
        ),
        build,
    )
    is_cap = np.array([limit.rule.name == CAP for limit in built.totals]) * 1.0
    raised = is_cap * (question.cap - question.reference)
    transcript, optimiser = (
        built.restated(search.system, raised + is_cap * spare, raised),
        Optimiser(search, recipe),
    )
    iterate = optimiser.from_guess(transcript, guess, "start: neighbour", near=True)
    if iterate.usable and (candidate := complete(optimiser, iterate)):
        search.candidates.append(candidate)
    return search


def _probes(search: Search, plans: list[Plan]) -> list[Probe]:
    probes = []
    for plan in plans:
        with suppress(BlowUp):
            probes.append(Probe("neighbour", Replay(search.system, plan, tolerance=ROUGH)))
    return probes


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
