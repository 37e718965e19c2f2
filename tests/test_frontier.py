import itertools
import math

import numpy as np
import openpyxl
import pytest
from scipy import optimize
from support import HERE, capped_outbreak, small_by_hand

import epiopt
from epiopt.studies.tradeoffs.dominance import rank


def curve(frontier):
    return np.array([(point.cost, point.burden) for point in frontier.points]).T


def one_lever(burden, **control):
    return epiopt.build(
        time={"end": 1},
        states={"x": 0},
        controls={"u": {"min": 0, "max": 1, "constant": True, **control}},
        derivatives={"x": "u"},
        outcomes={"cost": "final(x)", "burden": burden},
        frontier={"cost": "cost", "burden": "burden"},
    )


@pytest.mark.parametrize(
    ("name", "table"),
    [
        (
            "tuberculosis-budget",
            {0: 4_961_191.7, 20e6: 3_442_893.6, 60e6: 1_847_356.5, 120e6: 574_520.3, 166.68e6: 341_647.4},
        ),
        (
            "typhoid-campaigns",
            {0: 386.982, 100_000: 346.623, 400_000: 251.700, 800_000: 173.478, 1_147_208: 143.495},
        ),
    ],
)
def test_the_frontier_passes_through_the_sources_table(name, table):
    frontier = epiopt.frontier(name, workers=HERE)
    costs, burdens = curve(frontier)
    assert [point.status for point in frontier.points] == ["optimal"] * 25
    assert costs[[0, -1]] == pytest.approx([0, max(table)], rel=1e-3)
    assert np.interp(list(table), costs, burdens) == pytest.approx(list(table.values()), rel=3e-3)
    middle = frontier.points[12]
    assert epiopt.simulate(name, middle).outcomes[frontier.burden] == pytest.approx(middle.burden, rel=1e-8)
    assert all(point.cost <= point.budget for point in frontier.points)


def test_points_gather_where_the_curve_bends():
    costs, burdens = curve(
        epiopt.frontier(one_lever("exp(-30 * cost) + 0.1 * (1 - cost)"), points=15, workers=HERE)
    )
    assert burdens == pytest.approx(np.exp(-30 * costs) + 0.1 * (1 - costs))
    assert np.sum(costs < 0.25) >= 10


def test_budgets_find_a_non_convex_stretch_that_weights_miss():
    problem = one_lever("2 - cost^2")
    frontier = epiopt.frontier(problem, points=7, workers=HERE)
    costs, burdens = curve(frontier)
    assert (len(costs), list(burdens)) == (7, pytest.approx(2 - costs**2))
    assert [point.dominance for point in frontier.points] == [None, *["extended"] * 5, None]
    weighted = epiopt.frontier(problem, points=7, method="weighted", workers=HERE)
    assert set(curve(weighted)[0].round(6)) == {0, 1}


def test_a_jump_is_bracketed():
    # Money between 0.3 and about 0.79 buys nothing better than 0.3 does.
    costs, _ = curve(
        epiopt.frontier(
            one_lever("2 - 30 * (cost^3 / 3 - 0.465 * cost^2 + 0.189 * cost)"), points=14, workers=HERE
        )
    )
    assert not np.any((costs > 0.3001) & (costs < 0.79))
    assert np.abs(costs - 0.3).min() < 1e-3
    assert np.any((costs > 0.79) & (costs < 0.83))


def test_a_discrete_frontier_is_the_set_of_undominated_plans(small):
    problem = epiopt.load(small, {"controls.coverage.levels": [0, 0.5], "controls.coverage.every": 2})
    options = sorted(tuple(small_by_hand([a, a, b, b])) for a, b in itertools.product((0, 0.5), repeat=2))
    assert pytest.approx(np.array(options), rel=1e-6) == curve(epiopt.frontier(problem, workers=HERE)).T


def test_a_budget_that_buys_no_plan_is_shown_as_failed(cli, tmp_path):
    frontier = epiopt.frontier(one_lever("2 - cost", min=0.5), points=4, budgets=[0.2], workers=HERE)
    assert (frontier.status, frontier.points[0].status, frontier.points[0].cost) == (
        "partial",
        "infeasible",
        None,
    )
    assert "no plan found at this budget" in epiopt.write_report(frontier, tmp_path).read_text(
        encoding="utf-8"
    )


def test_several_rows_fall_at_once():
    costs = [0, 100, 200, 300, 400, 450, 500, 600]
    burdens = [100, 99, 97, 94, 50, 60, 45, 45]
    assert rank(costs, burdens) == [
        (None, None),
        *[("extended", None)] * 3,
        (None, 8),
        ("dominated", None),
        (None, 20),
        ("dominated", None),
    ]


def test_strategies_savings_and_willingness_to_pay(small):
    late = {"coverage": {"times": [0, 2], "values": [0, 1]}}
    problem = epiopt.load(
        small,
        {"strategies.late": late, "strategies.half": {"coverage": 0.5}, "controls.coverage.baseline": 0.1},
    )
    frontier = epiopt.frontier(problem, points=6, willingness_to_pay=1.5, workers=HERE)
    strategies = {strategy.name: strategy for strategy in frontier.strategies}
    # By hand, a mix of the baseline and "half" that takes late's 537 doses has 277 cases, not 404.
    assert (strategies["late"].dominance, frontier.released) == ("extended", ["stock"])
    doses, cases = small_by_hand([0.1] * 4)
    same_doses, same_cases = (
        optimize.brentq(lambda c, k=k: small_by_hand([c, 0, 0, 0])[k] - (doses, cases)[k], 0, 1)
        for k in (0, 1)
    )
    assert strategies["baseline"].burden_saved == pytest.approx(
        cases - small_by_hand([same_doses, 0, 0, 0])[1], rel=1e-4
    )
    assert strategies["baseline"].cost_saved == pytest.approx(
        doses - small_by_hand([same_cases, 0, 0, 0])[0], rel=1e-4
    )
    costs, burdens = curve(frontier)
    assert frontier.best == np.argmin(costs + 1.5 * burdens)
    assert [point.averted for point in frontier.points] == pytest.approx(cases - burdens)


def test_discounting_and_the_time_of_break_even():
    problem = epiopt.build(
        time={"end": 10},
        states={"sick": 1},
        controls={"share": {"min": 0, "max": 1, "constant": True}},
        campaigns={"cure": {"from": "sick", "share": "share", "at": [0]}},
        outcomes={"cost": "integral(6 * cure)", "burden": "integral(sick)"},
        frontier={"cost": "cost", "burden": "burden"},
    )
    cheapest, dearest = epiopt.frontier(
        problem, points=2, willingness_to_pay=2, discount=0.05, workers=HERE
    ).points
    rate = math.log(1.05)
    assert (cheapest.burden, cheapest.break_even) == (pytest.approx((1 - 1.05**-10) / rate), None)
    assert dearest.break_even == pytest.approx(-math.log(1 - 3 * rate) / rate, rel=1e-4)


def test_the_typhoid_comparison_agrees_with_the_sources_findings():
    frontier = epiopt.frontier("typhoid-interventions", points=3, workers=HERE)
    cases = {strategy.name: strategy.burden for strategy in frontier.strategies}
    assert (
        cases["both"]
        < cases["sanitation at once"]
        < cases["sanitation over 10 years"]
        < cases["one campaign"]
        < cases["baseline"]
    )
    assert all(strategy.burden_saved > 0 for strategy in frontier.strategies)


def test_exports_and_the_chooser(cli, small, tmp_path, visit):
    points = cli("frontier", small, "--points", 5, "--jobs", 1, "--json", "--out", "out").json["points"]
    out = tmp_path / "out"
    assert (out / "frontier.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (out / "frontier.svg").read_text(encoding="utf-8")
    rows = list(openpyxl.load_workbook(out / "frontier.xlsx")["frontier"].values)
    assert [row[rows[0].index("cases")] for row in rows[1:]] == pytest.approx(
        [point["burden"] for point in points]
    )
    assert epiopt.simulate(small, out / "plans" / "point-02.csv").objective == pytest.approx(
        points[1]["burden"]
    )

    page = visit(out / "report.html")

    def shown():
        assert page.locator(".choice:visible").count() == 1
        assert page.locator(".choice:visible svg").count() >= 4
        return page.locator(".choice:visible h2").inner_text().partition(":")[0]

    page.locator("[data-choice='3']").click()
    assert shown() == "Point 4"
    page.keyboard.press("ArrowLeft")
    assert shown() == "Point 3"
    page.locator("#budget").focus()
    for key, expected in (("Home", "Point 1"), ("ArrowRight", "Point 2"), ("End", "Point 5")):
        page.keyboard.press(key)
        assert shown() == expected
    page.locator("#budget").fill(str(round(points[2]["cost"] + 1)))
    assert shown() == "Point 3"
    page.emulate_media(media="print")
    assert (page.locator("#budget").is_visible(), shown()) == (False, "Point 3")
    assert page.pdf().startswith(b"%PDF")


def test_the_dearest_end_spends_nothing_on_a_lever_that_does_nothing():
    problem = epiopt.build(
        time={"end": 1},
        states={"x": 1},
        controls={name: {"min": 0, "max": 1, "every": 0.5} for name in ("useful", "useless")},
        derivatives={"x": "-useful * x"},
        outcomes={"cost": "integral(useful + 0.002 * useless)", "burden": "final(x)"},
        frontier={"cost": "cost", "burden": "burden"},
    )
    dearest = epiopt.frontier(problem, points=2, workers=HERE).points[-1]
    assert (dearest.cost, dearest.burden) == pytest.approx((1, np.exp(-1)), rel=1e-6)


def test_a_recipe_of_the_highest_degree_serves_a_frontier_whose_mesh_is_refined(tmp_path):
    recipe = tmp_path / "high.toml"
    recipe.write_text('method = "collocation"\ndegree = 9\n')
    problem = capped_outbreak(30, frontier={"cost": "cost", "burden": "burden"})
    assert [point.status for point in epiopt.frontier(problem, points=3, solver=recipe).points] == [
        "optimal"
    ] * 3
