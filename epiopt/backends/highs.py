"""HiGHS, through Pyomo. It accepts linear models."""

from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.common.results import TerminationCondition as Condition
from pyomo.contrib.solver.solvers.highs import Highs

from epiopt.backends.nlp import Ending
from epiopt.problem.errors import InputError, shown

ENDINGS = {
    Condition.convergenceCriteriaSatisfied: Ending.CONVERGED,
    Condition.emptyModel: Ending.CONVERGED,
    Condition.provenInfeasible: Ending.INFEASIBLE,
    Condition.locallyInfeasible: Ending.INFEASIBLE,
    Condition.infeasibleOrUnbounded: Ending.INFEASIBLE,
    Condition.unbounded: Ending.UNBOUNDED,
    Condition.maxTimeLimit: Ending.STOPPED,
    Condition.interrupted: Ending.STOPPED,
    Condition.objectiveLimit: Ending.STOPPED,
    Condition.iterationLimit: Ending.EXHAUSTED,
    Condition.minStepLength: Ending.BROKE_DOWN,
    Condition.error: Ending.BROKE_DOWN,
    Condition.licensingProblems: Ending.BROKE_DOWN,
    Condition.unknown: Ending.BROKE_DOWN,
}
OPTIONS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


def solve(model: Any, options: Mapping[str, Any], seconds: float) -> tuple[Ending, Mapping[Any, float], int]:
    """Store the answer in the model. Returns the ending, each constraint's dual, and the iterations."""
    _check(options)
    results = Highs().solve(
        model,
        solver_options={**OPTIONS, **options},
        time_limit=seconds if seconds < float("inf") else None,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    ending = ENDINGS[results.termination_condition]
    if ending != Ending.CONVERGED:
        return ending, {}, 0
    results.solution_loader.load_vars()
    iterations = getattr(results.extra_info, "simplex_iteration_count", 0) or 0
    return ending, results.solution_loader.get_duals(), int(iterations)


def _check(options: Mapping[str, Any]) -> None:
    import highspy

    # Pyomo passes options on without looking at HiGHS's answer.
    trial = highspy.Highs()
    trial.setOptionValue("output_flag", False)
    for name, value in options.items():
        if trial.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(
                f"HiGHS refuses {shown(value)} for it", "See HiGHS's list of options.", f"options.{name}"
            )
