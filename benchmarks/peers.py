"""Each peer, from a hand-written model to a plan: one row of levels for each period.

`parts` is the number of mesh intervals in a period. `by_hand` gives the peer scales and a start.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from hand_models import HandModel

IPOPT = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}


def rockit_plans(
    model: HandModel, parts: int, by_hand: bool, budgets: Sequence[float], degree: int = 3
) -> list[np.ndarray]:
    import casadi as ca
    import rockit

    scales, start = model.prepared(by_hand, 1)
    ocp = rockit.Ocp(T=model.horizon)
    y, u, budget = ocp.state(len(scales)), ocp.control(model.controls), ocp.parameter()
    ocp.set_der(y, ca.vertcat(*model.scaled(y, u, scales)))
    ocp.add_objective(ocp.at_tf(y[-1]))
    ocp.subject_to(ocp.at_t0(y) == start[0])
    ocp.subject_to(y >= 0)
    ocp.subject_to(u >= 0)
    ocp.subject_to(u <= 1)
    ocp.subject_to(ocp.at_tf(y[-2]) <= budget)
    ocp.set_initial(u, 0.5)
    ocp.set_initial(
        y,
        ca.interpolant("start", "linear", [np.linspace(0, model.horizon, len(start))], start.ravel())(ocp.t),
    )
    ocp.solver("ipopt", {"expand": True, "detect_simple_bounds": True, "print_time": False, "ipopt": IPOPT})
    ocp.method(rockit.DirectCollocation(N=model.periods, M=parts, degree=degree))
    plans = []
    for amount in budgets:
        ocp.set_value(budget, amount / scales[-2])
        solution = ocp.solve()
        plans.append(np.reshape(solution.sample(u, grid="control")[1], (model.periods + 1, -1))[:-1])
        # The next budget starts from this answer, at every collocation point.
        opti = ocp._method.opti
        ca.Opti.set_initial(opti, opti.x, solution.sol.value(opti.x))
    return plans


def with_rockit(model: HandModel, parts: int, by_hand: bool) -> np.ndarray:
    return rockit_plans(model, parts, by_hand, [model.budget])[0]


def with_casadi(model: HandModel, parts: int, by_hand: bool) -> np.ndarray:
    import casadi as ca

    count, points = model.periods * parts, ca.collocation_points(3, "radau")
    scales, start = model.prepared(by_hand, 3 * parts)
    y, u = ca.SX.sym("y", len(scales)), ca.SX.sym("u", model.controls)
    slope = ca.Function("slope", [y, u], [ca.vertcat(*model.scaled(y, u, scales))]).map(3)
    states, levels = (
        ca.SX.sym("states", len(scales), 3 * count + 1),
        ca.SX.sym("levels", model.controls, model.periods),
    )
    slopes = ca.collocation_coeff(points)[0]
    defects = [
        states[:, 3 * k : 3 * k + 4] @ slopes
        - model.horizon / count * slope(states[:, 3 * k + 1 : 3 * k + 4], levels[:, k // parts])
        for k in range(count)
    ]
    programme = {"x": ca.veccat(levels, states), "f": states[-1, -1], "g": ca.veccat(*defects)}
    lower, upper = np.zeros(start.shape), np.full(start.shape, np.inf)
    lower[0] = upper[0] = start[0]
    upper[-1, -2] = model.budget / scales[-2]
    solver, ones = (
        ca.nlpsol("hand", "ipopt", programme, {"print_time": False, "ipopt": IPOPT}),
        np.ones(levels.numel()),
    )
    answer = solver(
        x0=np.append(ones / 2, start),
        lbx=np.append(0 * ones, lower),
        ubx=np.append(ones, upper),
        lbg=0,
        ubg=0,
    )
    return answer["x"].full()[: len(ones)].reshape(model.periods, -1)


def with_gekko(model: HandModel, parts: int, by_hand: bool) -> np.ndarray:
    """GEKKO's own stepped controls change within an interval, so a sliver of time joins the periods."""
    from gekko import GEKKO

    scales, start = model.prepared(by_hand, parts)
    gekko = GEKKO(remote=False)
    period, part = np.divmod(np.arange(model.periods * (parts + 1)), parts + 1)
    gekko.time = (period + part / parts * (1 - 1e-6)) * model.horizon / model.periods
    y = [gekko.Var(value=column.tolist(), lb=0) for column in start[period * parts + part].T]
    levels = gekko.Array(gekko.FV, (model.periods, model.controls), value=0.5, lb=0, ub=1)
    for level in levels.flat:
        level.STATUS = 1
    is_now = [gekko.Param(value=1.0 * (period == k)) for k in range(model.periods)]
    u = [gekko.Intermediate(sum(a * b for a, b in zip(is_now, column, strict=True))) for column in levels.T]
    gekko.Equations(
        [state.dt() == change for state, change in zip(y, model.scaled(y, u, scales), strict=True)]
    )
    y[-2].UPPER = model.budget / scales[-2]
    gekko.Minimize(gekko.Param(value=1.0 * (gekko.time == gekko.time[-1])) * y[-1])
    gekko.options.IMODE, gekko.options.NODES, gekko.options.MV_TYPE, gekko.options.MAX_ITER = 6, 4, 0, 1000
    try:
        gekko.solve(disp=False)
    finally:
        gekko.cleanup()
    return np.array([[level.value[-1] for level in row] for row in levels])


def with_dymos(model: HandModel, parts: int, by_hand: bool) -> np.ndarray:
    """One phase for each period, since a Dymos control cannot be constant over several segments.

    Dymos solves each phase for its states, so that the dense SLSQP has only the controls to choose.
    """
    import dymos
    import openmdao.api as om

    scales, start = model.prepared(by_hand, 1)
    width, length = len(scales), model.horizon / model.periods

    class Dynamics(om.ExplicitComponent):
        def initialize(self) -> None:
            self.options.declare("num_nodes", types=int)

        def setup(self) -> None:
            nodes = self.options["num_nodes"]
            self.add_output("slope", shape=(nodes, width), units="1/s")
            for name, size in (("y", width), ("u", model.controls)):
                self.add_input(name, shape=(nodes, size))
                node, row, column = np.indices((nodes, width, size)).reshape(3, -1)
                self.declare_partials("slope", name, rows=node * width + row, cols=node * size + column)

        def compute(self, inputs: Any, outputs: Any) -> None:
            outputs["slope"] = np.transpose(model.scaled(inputs["y"].T, inputs["u"].T, scales))

        def compute_partials(self, inputs: Any, partials: Any) -> None:
            both = np.hstack([inputs["y"], inputs["u"]]).T
            nudged = both[:, :, None] + 1e-30j * np.eye(len(both))[:, None, :]
            slopes = np.imag(model.scaled(nudged[:width], nudged[width:], scales)).transpose(1, 0, 2) * 1e30
            partials["slope", "y"], partials["slope", "u"] = (
                slopes[:, :, :width].ravel(),
                slopes[:, :, width:].ravel(),
            )

    problem = om.Problem(reports=False)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", maxiter=300, tol=1e-8, disp=False)
    trajectory = problem.model.add_subsystem("run", dymos.Trajectory())
    phases = [
        dymos.Phase(
            ode_class=Dynamics, transcription=dymos.Radau(num_segments=parts, order=3, compressed=True)
        )
        for _ in range(model.periods)
    ]
    for number, phase in enumerate(phases):
        trajectory.add_phase(f"p{number}", phase)
        phase.set_time_options(fix_initial=True, fix_duration=True)
        ends = {"fix_initial": number == 0, "input_initial": number > 0}
        phase.add_state("y", rate_source="slope", shape=(width,), solve_segments="forward", **ends)
        phase.add_parameter(
            "u", opt=True, lower=0, upper=1, shape=(model.controls,), val=np.full(model.controls, 0.5)
        )
    trajectory.link_phases([f"p{number}" for number in range(model.periods)], vars=["y"], connected=True)
    phases[-1].add_boundary_constraint("y", loc="final", indices=[width - 2], upper=model.budget / scales[-2])
    phases[-1].add_objective("y", loc="final", index=width - 1)
    problem.setup(mode="rev")
    problem.set_solver_print(-1)
    for number, phase in enumerate(phases):
        phase.set_time_val(initial=number * length, duration=length)
        phase.set_state_val("y", start[number : number + 2])
    problem.run_driver()
    return np.array(
        [problem.get_val(f"run.p{number}.parameter_vals:u").ravel() for number in range(model.periods)]
    )


def with_nelder_mead(model: HandModel, parts: int, by_hand: bool) -> np.ndarray:
    """The sources' way: a penalty, and plans that double in detail. It has no mesh, so `parts` buys
    evaluations.
    """
    from scipy.optimize import minimize

    scales = model.prepared(by_hand, 1)[0]

    def spread(pieces: np.ndarray, count: int) -> np.ndarray:
        pieces = pieces.reshape(-1, model.controls)
        return pieces[np.arange(count) * len(pieces) // count]

    def penalised(pieces: np.ndarray) -> float:
        *_, cost, burden = model.run(spread(pieces, model.periods), tolerance=1e-7)[-1]
        return burden / scales[-1] + 20 * max(cost - model.budget, 0) / scales[-2]

    best = np.full(model.controls, 0.5)
    for count in [*(2**k for k in range(model.periods.bit_length())), model.periods]:
        best = spread(best, count).ravel()
        simplex = np.vstack([best, best + 0.2 * np.diag(np.where(best > 0.5, -1, 1))])
        options = {"maxfev": 200 * parts, "adaptive": True, "initial_simplex": simplex}
        best = minimize(penalised, best, method="Nelder-Mead", bounds=[(0, 1)] * len(best), options=options).x
    return spread(best, model.periods)


def with_epiopt(model: HandModel, *_: Any) -> np.ndarray:
    import epiopt

    return np.array([series.values for series in epiopt.solve(model.formulation).plan.values()]).T


PEERS = {
    "epiopt": with_epiopt,
    "rockit": with_rockit,
    "CasADi script": with_casadi,
    "GEKKO": with_gekko,
    "Dymos": with_dymos,
    "Nelder–Mead": with_nelder_mead,
}
