"""IPOPT, as it comes inside CasADi's wheel. It accepts any smooth programme."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiopt.backends.nlp import Bounds, Ending, Nlp, Point
from epiopt.dynamics.symbolic import hushed
from epiopt.problem.errors import InputError

ENDINGS = {
    "Solve_Succeeded": Ending.CONVERGED,
    "Solved_To_Acceptable_Level": Ending.STALLED,
    "Feasible_Point_Found": Ending.CONVERGED,
    "Search_Direction_Becomes_Too_Small": Ending.STALLED,
    "Infeasible_Problem_Detected": Ending.INFEASIBLE,
    "Diverging_Iterates": Ending.UNBOUNDED,
    "User_Requested_Stop": Ending.STOPPED,
    "Maximum_CpuTime_Exceeded": Ending.STOPPED,
    "Maximum_WallTime_Exceeded": Ending.STOPPED,
    "Maximum_Iterations_Exceeded": Ending.EXHAUSTED,
    "Restoration_Failed": Ending.BROKE_DOWN,
    "Error_In_Step_Computation": Ending.BROKE_DOWN,
    "Not_Enough_Degrees_Of_Freedom": Ending.BROKE_DOWN,
    "Invalid_Problem_Definition": Ending.BROKE_DOWN,
    "Invalid_Option": Ending.BROKE_DOWN,
    "Invalid_Number_Detected": Ending.BROKE_DOWN,
    "Unrecoverable_Exception": Ending.BROKE_DOWN,
    "NonIpopt_Exception_Thrown": Ending.BROKE_DOWN,
    "Insufficient_Memory": Ending.BROKE_DOWN,
    "Internal_Error": Ending.BROKE_DOWN,
}

_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
    # IPOPT would otherwise read a file ipopt.opt that happens to lie in the working folder.
    "option_file_name": "",
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    # IPOPT gives up once the objective stands still; the test of optimality then says what that
    # point is worth.
    "acceptable_tol": 1e10,
    "acceptable_iter": 6,
    "acceptable_obj_change_tol": 1e-7,
    "acceptable_constr_viol_tol": 9e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "max_iter": 120,
    "mu_strategy": "adaptive",
    # The default relaxes every bound, which overspends large budgets and takes roots of negative numbers.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    # CasADi reports values that are not finite. IPOPT's own check then reads an unset vector, and crashes.
    "check_derivatives_for_naninf": "no",
    # The programme is scaled already, so MUMPS can skip its own scaling and its search for an ordering.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "min_refinement_steps": 0,
}
_BOLD = {"adaptive_mu_globalization": "never-monotone-mode", "max_iter": 60}
_NEAR = {
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    "mu_init": 1e-4,
}
# Where every decision is a dense column, the pivots that MUMPS puts off pile up in one huge block.
DENSE_COLUMNS = {"mumps_pivot_order": 0, "mumps_scaling": 77}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-8,
    **{f"warm_start_{name}": 1e-9 for name in ("bound_push", "bound_frac", "mult_bound_push")},
    **{f"warm_start_slack_bound_{name}": 1e-9 for name in ("push", "frac")},
}


class _Watchdog(ca.Callback):
    """Asked after each iteration whether to stop. It takes no data, which keeps the question cheap."""

    def __init__(self) -> None:
        super().__init__()
        self.must_stop: Callable[[], bool] = lambda: False
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.must_stop())]


def solve(
    nlp: Nlp, bounds: Bounds, start: Point, options: Mapping[str, Any], must_stop: Callable[[], bool]
) -> Point:
    """A bold barrier is three times as quick on most epidemics. Where it wanders, a steady one takes over."""
    if {"mu_strategy", "max_iter"} & set(options):
        return _run(nlp, bounds, start, options, must_stop)
    bold = _run(nlp, bounds, start, {**_BOLD, **options}, must_stop)
    if bold.ending not in (Ending.EXHAUSTED, Ending.BROKE_DOWN):
        return bold
    resumed = Point(
        bold.variables if bold.ending == Ending.EXHAUSTED else start.variables, near=True, doubtful=True
    )
    steady = _run(nlp, bounds, resumed, {"mu_strategy": "monotone", "mu_init": 1e-3, **options}, must_stop)
    return replace(steady, iterations=bold.iterations + steady.iterations)


def _run(
    nlp: Nlp, bounds: Bounds, start: Point, options: Mapping[str, Any], must_stop: Callable[[], bool]
) -> Point:
    warm = start.multipliers is not None and start.bound_multipliers is not None
    settings = {**_ALWAYS, **(_WARM if warm else _NEAR if start.near else {})}
    settings |= {**({"expect_infeasible_problem": "yes"} if start.doubtful else {}), **options}
    key = tuple(sorted(settings.items()))
    if key not in nlp.solvers:
        nlp.solvers[key] = _prepare(nlp, settings)
    solver, watchdog = nlp.solvers[key]
    watchdog.must_stop = must_stop
    given = {
        "x0": start.variables,
        "lbx": bounds.lower,
        "ubx": bounds.upper,
        "lbg": bounds.row_lower,
        "ubg": bounds.row_upper,
    }
    if warm:
        given |= {"lam_g0": start.multipliers, "lam_x0": start.bound_multipliers}  # type: ignore[dict-item]
    try:
        with hushed():
            answer = solver(**{name: np.asarray(value).tolist() for name, value in given.items()})
    except RuntimeError as error:
        return Point(start.variables, ending=Ending.BROKE_DOWN, word=str(error).strip().splitlines()[-1])
    report = solver.stats()
    variables, multipliers, bound_multipliers = (
        np.array(answer[k].nonzeros()) for k in ("x", "lam_g", "lam_x")
    )
    return Point(
        variables,
        multipliers,
        bound_multipliers,
        objective=float(answer["f"]),
        ending=ENDINGS.get(report["return_status"], Ending.BROKE_DOWN),
        word=report["return_status"],
        iterations=max(report.get("iter_count", 0), 0),
    )


def _prepare(nlp: Nlp, settings: dict[str, Any]) -> tuple[ca.Function, _Watchdog]:
    watchdog = _Watchdog()
    options = {
        "ipopt": settings,
        "grad_f": nlp.gradient,
        "jac_g": nlp.jacobian,
        **({"hess_lag": nlp.hessian} if nlp.hessian else {}),
        "iteration_callback": watchdog,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
    }
    try:
        with hushed():
            return ca.nlpsol("ipopt", "ipopt", nlp.values, options), watchdog
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
        raise InputError(
            f"IPOPT refuses an option ({reason})", "See IPOPT's list of options.", "options"
        ) from None
