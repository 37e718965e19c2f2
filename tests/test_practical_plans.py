"""Windows, limits on change, discrete choices, campaigns, and what is said when no plan exists."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize
from support import one_state, optimum, small_by_hand

import epiopt
from epiopt import Series

YEARLY = {"min": 0, "max": 1, "every": 1}


def levels_of(problem):
    return list(optimum(problem).plan["u"].values)


def test_a_supply_that_differs_by_period():
    supply = {"supply": {"times": [0, 1, 2], "values": [0.2, 0.7, 3]}}
    rules = {"stock": {"rule": "integral(u) <= supply", "every": 1}}
    solution = optimum(one_state("u", "-integral(x)", end=3, u=YEARLY, constraints=rules, parameters=supply))
    assert solution.plan["u"].values == pytest.approx([0.2, 0.7, 1])
    assert [period.shadow_price for period in solution.constraints["stock"].periods] == pytest.approx(
        [-2.5, -1.5, 0], rel=1e-5
    )


@pytest.mark.parametrize("form", [{}, {"every": 1}, {"constant": True}])
def test_a_window(form):
    solution = optimum(
        one_state("u", "-final(x)", end=4, u={"min": 0, "max": 1, "window": [0.5, 2.25], **form})
    )
    assert solution.objective == pytest.approx(-1.75)
    assert solution.switches["u"] == pytest.approx([0.5, 2.25])


def test_a_limit_on_change_counts_from_todays_level():
    limited = {"baseline": 0.1, "max_change": 0.25}
    assert levels_of(one_state("u", "-final(x)", end=5, u=YEARLY | limited)) == pytest.approx(
        [0.35, 0.6, 0.85, 1, 1], abs=1e-6
    )
    smooth = optimum(one_state("u", "-final(x)", end=5, u={"min": 0, "max": 1, **limited}))
    assert smooth.objective == pytest.approx(-(5 - 0.9 * 3.6 / 2), rel=1e-4)


GAINS = [3, -1, 2, -4, 1.5, 0.2]


@pytest.mark.parametrize("control", [{"levels": [0, 1], "every": 1}, {"levels": [0, 0.5, 1], "every": 1}])
@pytest.mark.parametrize(("start_cost", "most"), [(0.5, 6), (1.6, 6), (0.5, 2)])
def test_start_up_costs_and_a_limit_on_uses_match_enumeration(control, start_cost, most):
    problem = one_state(
        "u * gain",
        f"{start_cost} * starts(u) - final(x)",
        end=6,
        u=control,
        constraints={"few": f"uses(u) <= {most}"},
        parameters={"gain": {"times": list(range(6)), "values": GAINS}},
    )
    plans = np.array(
        [plan for plan in itertools.product(control["levels"], repeat=6) if np.count_nonzero(plan) <= most]
    )
    starts = (np.diff(1.0 * (plans > 0), prepend=0) > 0).sum(axis=1)
    assert optimum(problem).objective == pytest.approx((start_cost * starts - plans @ GAINS).min())


def test_a_start_up_cost_on_a_continuous_control():
    problem = one_state(
        "u * gain",
        "0.5 * starts(u) - final(x) + integral(u^2)",
        end=3,
        u=YEARLY,
        parameters={"gain": {"times": [0, 1, 2], "values": [1.8, -900, 1]}},
    )
    assert levels_of(problem) == pytest.approx([0.9, 0, 0], abs=1e-6)


@pytest.fixture(scope="module")
def all_typhoid_plans():
    from epiopt.dynamics.plan import Plan
    from epiopt.dynamics.replay import Replay
    from epiopt.dynamics.system import System

    system = System(epiopt.load("typhoid-campaigns"))
    # Five or more periods take over 420,000 doses whenever they come.
    plans = [plan for plan in itertools.product((0, 0.8), repeat=10) if sum(plan) < 3.3]
    runs = [
        Replay(system, Plan({"coverage": Series(tuple(range(0, 50, 5)), plan)}, 50), tolerance=1e-8)
        for plan in plans
    ]
    return np.array([list(run.outcomes.values()) for run in runs])


def test_typhoid_levels_match_enumeration(all_typhoid_plans):
    doses, deaths = all_typhoid_plans.T
    for stock in (140_000, 270_000, 400_000):
        solution = optimum(
            epiopt.load("typhoid-campaigns", {"stock": stock, "controls.coverage.levels": [0, 0.8]})
        )
        assert solution.objective == pytest.approx(deaths[doses <= stock].min(), rel=1e-6)
        assert solution.integer.relaxed_bound < solution.integer.bound <= solution.objective
    assert solution.plan["coverage"].values == (0.8, 0.8, 0, 0, 0.8, 0, 0, 0, 0, 0)


def test_eighty_on_off_choices():
    levels = {
        f"controls.{name}.levels": [0, 1] for name in ("newborn_bcg", "mass_bcg", "prophylaxis", "treatment")
    }
    solution = epiopt.solve(epiopt.load("tuberculosis-budget", levels))
    assert solution.check.passed
    assert {value for series in solution.plan.values() for value in series.values} == {0, 1}
    assert solution.integer.relaxed_bound == pytest.approx(1_847_356.5, rel=1e-5)
    assert solution.integer.gap < 0.01


def test_levels_at_any_time_keep_exact_switches():
    solution = optimum(epiopt.load("sir-lockdown", {"controls.u.levels": [0, 0.5]}))
    assert solution.switches["u"] == pytest.approx([14.18, 34.18], abs=0.005)


def test_a_limit_on_the_number_of_campaigns():
    problem = epiopt.build(
        time={"end": 6},
        states={"S": 0},
        controls={"share": YEARLY},
        flows={"births": {"to": "S", "flow": 1}},
        campaigns={"round": {"from": "S", "share": "share", "every": 1}},
        objective={"minimize": "integral(S)"},
        constraints={"few": "uses(share) <= 2"},
    )
    solution = optimum(problem)
    assert solution.plan["share"].values == pytest.approx([0, 0, 1, 0, 1, 0], abs=1e-6)
    assert solution.objective == pytest.approx(6)


def test_an_optimised_interval():
    def problem(goal, **rules):
        return epiopt.build(
            time={"end": 12},
            states={"x": 1},
            derivatives={"x": "0.3 * x"},
            campaigns={"cull": {"from": "x", "share": 0.6, "every": {"min": 1, "max": 8}}},
            objective=goal,
            constraints=rules,
        )

    longest = optimum(problem({"maximize": "interval(cull)"}, level="x <= 1"))
    assert longest.intervals["cull"] == pytest.approx(math.log(2.5) / 0.3, rel=1e-5)

    def loss(interval):
        lengths = np.diff([*np.arange(0, 12 - 1e-9, interval), 12])
        starts = 0.4 * np.cumprod([1, *(0.4 * np.exp(0.3 * lengths[:-1]))])
        return starts @ np.expm1(0.3 * lengths) / 0.3 + len(lengths)

    cheapest = optimum(problem({"minimize": "integral(x) + uses(cull)"}))
    assert cheapest.objective == pytest.approx(min(map(loss, np.arange(1, 8, 0.001))), rel=1e-4)


def test_conflicting_constraints_are_named_with_how_far_each_must_move(cli):
    rules = ["--set", "constraints.few=deaths <= 200", "--set", "constraints.idle=integral(coverage) <= 49"]
    outcome = cli("solve", "typhoid-campaigns", *rules, "--json", "--out", "out")
    result = outcome.json
    assert (outcome.status, result["status"], result["plan"]) == (3, "infeasible", {})
    conflicts = {conflict["constraint"]: conflict for conflict in result["conflicts"]}
    assert set(conflicts) == {"stock", "few"}
    assert conflicts["few"]["move"] == pytest.approx(51.7, abs=0.01)
    enough = optimum(epiopt.load("typhoid-campaigns", {"stock": conflicts["stock"]["reachable"]}))
    assert enough.objective == pytest.approx(200, rel=1e-4)
    assert "251.7 is the least that 'stock' allows" in result["message"]
    assert "local search" in result["message"]


def test_a_linear_conflict_is_proved_and_a_cap_broken_at_the_start_is_found(small):
    proved = epiopt.solve(one_state("u", "integral(u)", constraints={"far": "final(x) >= 2"}))
    assert (proved.status, proved.conflicts[0].move) == ("infeasible", pytest.approx(-1))
    assert "local" not in proved.message
    at_once = epiopt.solve(one_state("-100 * x - u", "integral(u)", x=1, constraints={"low": "x <= 0.9"}))
    assert (at_once.status, at_once.conflicts[0].reachable) == ("infeasible", pytest.approx(1))


def test_levels_that_cannot_meet_a_rule_are_infeasible():
    problem = one_state(
        "u", "integral(u)", end=3, u={"levels": [0, 1], "every": 1}, constraints={"half": "final(x) == 1.4"}
    )
    solution = epiopt.solve(problem)
    assert (solution.status, solution.conflicts[0].reachable) == ("infeasible", pytest.approx(1))


def test_a_barely_feasible_problem_is_solved(small):
    least = small_by_hand([optimize.brentq(lambda c: small_by_hand([c, 0, 0, 0])[0] - 300, 0, 1), 0, 0, 0])[1]
    problem = epiopt.load(
        small, {"constraints.few": f"cases <= {least * (1 + 1e-6)}", "objective.minimize": "doses"}
    )
    assert optimum(problem).objective == pytest.approx(300, rel=1e-4)
