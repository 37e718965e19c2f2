"""When no plan is found: is there none, and which constraints would have to move, by how much?"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from epiopt.dynamics.plan import Plan
from epiopt.dynamics.replay import Replay
from epiopt.problem.expressions import Expression, Name, Number, call
from epiopt.problem.model import Constraint, Control, Frozen, Objective, Problem
from epiopt.results.solution import Conflict
from epiopt.solving.scaling import rule_sizes
from epiopt.solving.search import Candidate, Search

_MOST_MOVES = 8


@dataclass(frozen=True)
class Infeasibility:
    conflicts: list[Conflict]
    is_global: bool


def nearest_plan(search: Search, run: Callable[[Search], None]) -> Replay | Infeasibility | None:
    """Minimise the violation: a plan if it vanishes, a diagnosis if it provably does not, else None."""
    problem = search.problem
    sizes = rule_sizes(search.system, [probe.replay for probe in search.probes])
    nearest, proved = _relax(search, problem.constraints, sizes, run, "least violation")
    if nearest is None:
        return None
    replay = _as_original(search, nearest)
    if replay is None or replay.feasible:
        return replay
    # A violation this small may be the mesh's doing, so it proves nothing.
    if not proved or nearest.replay.objective < 1e-5:
        return replay
    involved = [name for name in problem.constraints if _strained(name, nearest, sizes[name], replay)]
    conflicts: list[Conflict] = []
    for name in involved:
        alone = nearest if len(involved) == 1 else None
        if alone is None and len(conflicts) < _MOST_MOVES:
            alone = _relax(search, [name], sizes, run, f"least move of '{name}'")[0]
        moved = _as_original(search, alone) if alone else None
        if moved and moved.feasible:
            return moved
        conflicts.append(_conflict(name, problem.constraints[name], moved))
    return Infeasibility(conflicts, nearest.is_global)


def _strained(name: str, nearest: Candidate, size: float, replay: Replay) -> bool:
    prices = [price for key, found in nearest.prices.items() if key.split("\n")[0] == name for price in found]
    broken = any(s.rule.name == name and not s.holds for s in (*replay.totals, *replay.paths))
    # Discrete choices leave no prices, so every rule is then a suspect.
    return broken or nearest.integer is not None or any(abs(price) * size > 1e-6 for price in prices)


def _relax(
    search: Search, names: Collection[str], sizes: dict[str, float], run: Callable[[Search], None], step: str
) -> tuple[Candidate | None, bool]:
    inner = Search(
        _elastic(search.problem, names, sizes),
        10 * search.tolerance,
        search.seed,
        search.clock,
        search.progress,
    )
    run(inner)
    search.attempts += [replace(attempt, step=f"{step}: {attempt.step}") for attempt in inner.attempts]
    best = inner.best()
    return best, best is not None and inner.status(best) == "optimal"


def _elastic(problem: Problem, names: Collection[str], sizes: dict[str, float]) -> Problem:
    """The problem of least violation: each named rule may give way, by a share of its size."""
    controls, constraints, slacks = dict(problem.controls), dict(problem.constraints), []
    for name in names:
        rule, slack = constraints.pop(name), f"slack of {name}"
        controls[slack] = Control(0, float("inf"), constant=True)
        slacks.append(Name(slack))
        for relation, sign in (("<=", 1), (">=", -1)):
            if rule.relation in (relation, "=="):
                right: Expression = call("+", rule.right, call("*", Number(sign * sizes[name]), Name(slack)))
                constraints[f"{name}\n{relation}"] = replace(rule, relation=relation, right=right)
    objective = Objective(call("+", *slacks), maximize=False)
    return replace(problem, controls=Frozen(controls), constraints=Frozen(constraints), objective=objective)


def _as_original(search: Search, candidate: Candidate) -> Replay | None:
    plan = candidate.replay.plan
    return search.replay(
        Plan({name: plan[name] for name in search.problem.controls}, plan.end, plan.intervals)
    )


def _conflict(name: str, rule: Constraint, moved: Replay | None) -> Conflict:
    if moved is None:
        return Conflict(name, rule.text, None, None)
    worst = max((s for s in (*moved.totals, *moved.paths) if s.rule.name == name), key=lambda s: s.excess)
    if rule.at_all_times:
        left, right = moved.follow([rule.left, rule.right])[:, moved.trajectory.before(worst.time or 0.0)]
    else:
        left, right = (side[moved.totals.index(worst)] for side in (moved.left, moved.right))
    move = worst.excess * {"<=": 1, ">=": -1, "==": 1 if left > right else -1}[rule.relation]
    return Conflict(name, rule.text, float(move), float(right + move))
