import copy
import tomllib

import numpy as np
import pytest
from scipy import optimize
from support import OPTIMA, PROBLEMS, SMALL, integrate, one_state, optimum

import epiopt

SHAPES = {
    "sir-lockdown": ["lower", "upper", "lower"],
    "sir-hospital-cap": ["lower", "constraint", "lower"],
    "predator-prey-fishing": ["lower", "upper", "singular"],
    "goddard": ["upper", "singular", "lower"],
}


@pytest.mark.parametrize("name", OPTIMA)
def test_each_problem_reaches_its_optimum_with_default_settings(cli, name):
    outcome = cli("solve", PROBLEMS / f"{name}.toml", "--json")
    result = outcome.json
    assert (outcome.status, result["status"], result["optimality"]) == (0, "optimal", "local")
    assert result["objective"] == pytest.approx(OPTIMA[name], rel=1e-4)
    assert result["maximum_principle"]["holds"]
    assert result["solver"]["starts"]["agreed"] >= 2
    if name in SHAPES:
        assert [arc["type"] for arc in next(iter(result["arcs"].values()))] == SHAPES[name]
    again = epiopt.simulate(PROBLEMS / f"{name}.toml", result)
    assert again.objective == pytest.approx(result["objective"], rel=1e-9)


def sir(_, y, u):
    new = 0.5 * (1 - u) * y[0] * y[1]
    return [-new, new - 0.25 * y[1]]


def test_the_lockdown_switches_where_a_search_over_its_start_says():
    def cases(start):
        return 0.99 - integrate(sir, [0.99, 0.01], [0, start, start + 20], [0, 0.5, 0], 100)[0, -1]

    start = optimize.brentq(
        lambda s: 8 * (cases(s + 0.02) - cases(s - 0.02)) - cases(s + 0.04) + cases(s - 0.04), 13, 15
    )
    for solver in ("auto", "pontryagin"):
        solution = optimum("sir-lockdown", solver=solver)
        assert solution.switches["u"] == pytest.approx([start, start + 20], rel=1e-6)
        assert solution.plan["u"].values == (0, 0.5, 0)


def test_the_hospital_cap_holds_between_grid_points_and_eulers_plan_is_not_called_optimal():
    def highest(solution):
        plan = solution.plan["u"]
        return integrate(sir, [0.99, 0.01], plan.times, plan.values, 100, samples=40)[1].max()

    assert highest(optimum("sir-hospital-cap")) <= 0.1 * (1 + 1e-5)
    euler = epiopt.solve("sir-hospital-cap", solver="euler")
    assert (euler.status, euler.check.passed) == ("approximate", False)
    assert euler.check.max_violation == pytest.approx(highest(euler) / 0.1 - 1, rel=1e-2)
    assert euler.check.max_violation > 0.01


def test_a_cap_broken_only_between_coarse_grid_points_is_not_optimal(tmp_path):
    recipe = tmp_path / "coarse.toml"
    recipe.write_text('method = "collocation"\nrefine = false\ndegree = 2\nintervals = 1\n')
    problem = one_state(
        "u - 2 * t", "-u", u={"min": 0, "max": 1, "constant": True}, constraints={"beds": "x <= 0.01"}
    )
    coarse = epiopt.solve(problem, solver=recipe)
    assert coarse.status != "optimal"
    # x = u·t − t² is within the cap at the points 1/3 and 1, but its peak is u²/4.
    assert coarse.constraints["beds"].slack == pytest.approx(0.01 - (0.03 + 1 / 3) ** 2 / 4, rel=1e-5)
    assert optimum(problem).objective == pytest.approx(-0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("stock", "coverage"), [(100_000, [0.3529]), (400_000, [1, 1, 1, 0.2811]), (800_000, [1] * 7 + [0.076])]
)
def test_typhoid_schedules_and_prices(stock, coverage):
    problem = epiopt.load("typhoid-campaigns", {"stock": stock})
    solution = optimum(problem)
    assert solution.plan["coverage"].values == pytest.approx(
        [*coverage, *[0] * (10 - len(coverage))], abs=1e-3
    )
    assert stock * (1 - 1e-7) <= solution.outcomes["doses"] <= stock
    more, fewer = (
        optimum(epiopt.load(problem, {"stock": stock + change})).objective for change in (500, -500)
    )
    assert solution.constraints["stock"].shadow_price == pytest.approx((more - fewer) / 1000, rel=2e-3)


def test_a_budget_of_zero_buys_nothing_and_is_priced_at_its_first_unit():
    nothing, little = (optimum(epiopt.load("tuberculosis-budget", {"budget": budget})) for budget in (0, 100))
    assert nothing.outcomes["cost"] == 0
    assert nothing.constraints["budget"].shadow_price == pytest.approx(
        (little.objective - nothing.objective) / 100, rel=2e-3
    )


@pytest.mark.parametrize(("name", "rule"), [("tuberculosis-budget", "budget"), ("sir-hospital-cap", "beds")])
def test_shadow_prices_do_not_move_with_the_mesh(name, rule):
    usual, fine = (
        optimum(name, solver=solver).constraints[rule].shadow_price
        for solver in ("collocation", "collocation-cautious")
    )
    assert usual == pytest.approx(fine, rel=2e-3)


def test_the_early_push_through_the_break_point_beats_the_late_one():
    from scipy.special import i0e, i1e

    def slope(_, y, levels):
        pairs = y[0] * (1 - i0e(y[0]) - i1e(y[0])) / 2
        return [40 * y[1] - (0.2 + levels[0]) * y[0], 0.2 * (1 - y[1]) * pairs - (10 + levels[1]) * y[1]]

    plan = optimum("schistosomiasis-breakpoint").plan
    levels = np.array([plan["q"].values, plan["c"].values]).T
    assert np.all(integrate(slope, [90.87960, 0.454398], range(10), levels, 10)[:, -1] <= [2.00001, 0.01])
    assert np.sum(levels @ [50, 1]) < 202.35 < 204.942


def shuffled(value, random):
    if not isinstance(value, dict):
        return value
    return {key: shuffled(value[key], random) for key in random.permutation(list(value)).tolist()}


@pytest.mark.parametrize("seed", range(8))
def test_the_answer_does_not_depend_on_units_or_order(seed):
    random = np.random.default_rng(seed)
    people, days, price = (
        [1e-3, 1e6, 1, 3e3][seed % 4],
        random.choice([1, 365]),
        random.choice([100, 1e-6, 1]),
    )
    plain = tomllib.loads(SMALL)
    plain["constraints"] |= {"beds": "I <= cap"}
    plain["parameters"] |= {"cap": 200, "stock": float(random.uniform(520, 600))}
    plain["controls"]["coverage"] = {"min": 0, "max": 1, **({"every": 1} if seed < 5 else {})}
    other = copy.deepcopy(plain)
    other["time"]["end"] *= days
    other["states"] = {name: value * people for name, value in plain["states"].items()}
    other["parameters"] = {
        "beta": 2 / days,
        "gamma": 0.5 / days,
        "cap": 200 * people,
        "stock": plain["parameters"]["stock"] * people * price,
    }
    other["controls"]["coverage"] = {"min": 0, "max": 1 / days, **({"every": days} if seed < 5 else {})}
    other["outcomes"]["doses"] = f"{price} * integral(vaccination)"
    expected, found = optimum(epiopt.build(plain)), optimum(epiopt.build(shuffled(other, random)))
    assert found.objective / people == pytest.approx(expected.objective, rel=1e-5)
    assert found.constraints["stock"].shadow_price * price == pytest.approx(
        expected.constraints["stock"].shadow_price, rel=2e-3
    )
