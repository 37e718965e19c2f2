"""Solves random problems, and judges each verdict without epiopt.

python benchmarks/soundness.py [COUNT [FIRST]]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from random_problems import RandomProblem, Schedule, generate
from scipy.optimize import linprog

import epiopt

TOLERANCE = 1e-4
_ALLOWED = {"cap": 1e-4}
_BLOCKS = 3


@dataclass(frozen=True)
class Verdict:
    seed: int
    feasible: bool
    status: str
    seconds: float
    wrong: str = ""
    message: str = ""


def judge(seed: int) -> Verdict:
    problem = generate(seed)
    solution = epiopt.solve(epiopt.build(problem.document()), time_limit=120)
    wrong = ""
    if solution.status == "infeasible" and problem.feasible:
        wrong = "called infeasible, but a plan exists"
    elif solution.end_time is not None:
        schedule = [
            (np.array(s.times), np.array(s.values), s.interpolation == "linear")
            for s in solution.plan.values()
        ]
        wrong = fault(
            problem, schedule, solution.end_time, solution.objective or 0.0, solution.status == "optimal"
        )
    return Verdict(seed, problem.feasible, solution.status, solution.solver.seconds, wrong, solution.message)


def fault(problem: RandomProblem, schedule: Schedule, end: float, claimed: float, is_optimal: bool) -> str:
    totals = problem.run(schedule, end)
    value = problem.objective(totals, end)
    if not problem.feasible:
        return "a plan was given, but none exists"
    for name, excess in problem.excesses(totals).items():
        if excess.max() > _ALLOWED.get(name, 1e-6):
            return f"breaks its {name} by {excess.max():.1e}"
    if abs(claimed - value) > 1e-6 * abs(value):
        return f"its objective is {claimed / value - 1:.1e} off"
    rival = min(
        improved(problem, schedule, end),
        problem.objective(problem.run(problem.reference, problem.horizon), problem.horizon),
    )
    return (
        f"another plan is {1 - rival / value:.1e} better"
        if is_optimal and rival < value * (1 - TOLERANCE)
        else ""
    )


def improved(problem: RandomProblem, schedule: Schedule, end: float) -> float:
    """The best objective along the step that finite differences and a linear programme suggest."""
    moves = [(k, block, side) for k in range(len(schedule)) for block in range(_BLOCKS) for side in (0, 1)]
    ends = (problem.horizon / 20, problem.horizon) if problem.goal == "deadline" else ()

    def trial(shares: np.ndarray) -> tuple[float, np.ndarray]:
        moved = [(times, values.copy(), lined) for times, values, lined in schedule]
        for (k, block, side), share in zip(moves, shares, strict=False):
            part = np.array_split(np.arange(len(moved[k][1])), _BLOCKS)[block]
            moved[k][1][part] += share * (side * problem.levers[k]["max"] - moved[k][1][part])
        until = end + sum(
            share * (bound - end) for bound, share in zip(ends, shares[len(moves) :], strict=True)
        )
        totals = problem.run(moved, until, 1e-9)
        return problem.objective(totals, until), np.concatenate([[-1.0], *problem.excesses(totals).values()])

    count = len(moves) + len(ends)
    value, excess = trial(np.zeros(count))
    probes = [trial(1e-4 * step) for step in np.eye(count)]
    slopes = np.array([(other - value) / (abs(value) or 1) for other, _ in probes]) / 1e-4
    rows, best = np.array([other - excess for _, other in probes]).T / 1e-4, value
    for reach in (0.3, 0.03, 0.003):
        step = linprog(slopes, rows, (-excess).clip(0) - 0.02 * reach**2, bounds=(0, reach))
        if step.success:
            other, broken = trial(step.x)
            best = min(best, other) if broken.max() <= max(excess.max(), 0) else best
    return best


def summary(verdicts: list[Verdict]) -> str:
    lines = [
        f"seed {v.seed}: {v.status}: {v.wrong or v.message}"
        for v in verdicts
        if v.wrong or v.status != ("optimal" if v.feasible else "infeasible")
    ]
    for feasible, kind in ((True, "feasible"), (False, "infeasible by construction")):
        lines.append(f"{kind}: {dict(Counter(v.status for v in verdicts if v.feasible == feasible))}")
    seconds = [v.seconds for v in verdicts]
    return "\n".join(
        [
            *lines,
            f"wrong verdicts: {sum(bool(v.wrong) for v in verdicts)}",
            f"seconds: median {np.median(seconds):.1f}, most {max(seconds):.0f}",
        ]
    )


def main(count: int = 240, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        print(summary(list(pool.map(judge, range(first, first + count)))))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
