import itertools

import numpy as np
import pytest
from scipy import optimize

import epiopt
from epiopt import calculators

BRAZIL = {"I": 0.4, "R": 0.0269, "C": 0.0031, "B": 0.0062}


def by_sequence(**settings):
    return {
        row.sequence: row
        for row in calculators.diagnostic_sequences(BRAZIL, **settings).rankings["population"]
    }


def test_the_sources_23_sequences_are_generated():
    assert sorted(row.number for row in by_sequence().values()) == list(range(1, 24))


def test_cases_missed_and_people_treated_needlessly():
    rows = by_sequence()
    assert [(rows[name].cases_missed, rows[name].treated_needlessly) for name in ("s", "x", "txc")] == [
        (pytest.approx(310), 0),
        (0, pytest.approx(2690)),
        (0, 0),
    ]


def test_imperfect_tests_and_a_repeated_smear():
    twice = by_sequence(sensitivity={"s": 0.6}, specificity={"s": 0.99}, smears=2)["s"]
    found, false, first = 1 - 0.4**2, 1 - 0.99**2, 0.0062 * 0.6 + 0.9938 * 0.01
    assert twice.cases_treated == pytest.approx(1e5 * (0.0062 * found + 0.0031 * false))
    assert twice.cost_per_person == pytest.approx(8.4 * (2 - first) + 610 * (0.0062 * found + 0.9938 * false))


def test_places_from_a_table(cli, tmp_path):
    (tmp_path / "places.csv").write_text("Place;I;R;C;B\nSouth;20,94%;2,24%;0,19%;0,38%\n")
    ranking = cli("calc", "diagnostics", "places.csv", "--json", "--out", "out").json["rankings"]["South"]
    assert [row["number"] for row in ranking[:6]] == [16, 17, 18, 10, 12, 22]


def test_the_risk_of_infection_when_all_are_lost_alike():
    risk = calculators.infection_risk(
        non_reactors=1000, remaining=900, converted=9, reactors=100, reactors_remaining=90, years=2
    )
    assert risk.rate == pytest.approx(0.005)


def test_the_age_classes_reduce_to_the_simple_impact():
    # Five classes are vaccinated now, and cases are counted in the five above them, over five years.
    rare = 1e-7
    simple = calculators.bcg_impact(
        population=50_000,
        incidence=rare,
        years=5,
        coverage=0.6,
        efficacy=0.8,
        younger=50_000,
        dose_cost=0.3,
        case_cost=200,
    )
    problem = epiopt.load(
        "bcg-ages",
        {"time.end": 6, "conversion": 0, "morbidity": f"{rare} * (position(age) > 4) * (position(age) < 10)"},
    )
    plan = {f"coverage[{age}]": epiopt.Series((0, 1), (0.6, 0)) for age in range(5)}
    result = epiopt.simulate(problem, plan)
    assert result.baseline.outcomes["cases"] - result.outcomes["cases"] == pytest.approx(
        simple.averted, rel=1e-5
    )
    assert result.outcomes["cost"] == pytest.approx(simple.cost)
    assert (simple.expected_cases, simple.net_saving) == pytest.approx(
        (50_000 * rare * 5, 200 * simple.averted - 9000)
    )


def test_bcg_coverage_by_age_and_year_can_be_optimised():
    solution = epiopt.solve("bcg-ages")
    even = epiopt.simulate("bcg-ages", controls={"coverage": 0.08})
    assert solution.status == "optimal"
    assert even.constraints["budget"].holds and solution.objective < even.objective


def test_two_days_give_lincoln_and_petersens_estimate(cli):
    result = cli("calc", "recapture", "--caught", 30, 40, "--marked", 0, 12, "--json").json
    assert [result["schnabel"], result["lincoln_petersen"], result["mean_petersen"]] == pytest.approx(
        [100, 100, 31 * 41 / 13 - 1]
    )


def test_histories_match_a_log_linear_fit(tmp_path):
    patterns = np.array(list(itertools.product((0, 1), repeat=3))[1:])
    counts = np.array([20, 14, 3, 17, 5, 4, 9])
    design = np.column_stack([np.ones(7), patterns])
    best = optimize.root(lambda b: design.T @ (np.exp(design @ b) - counts), [3, 0, 0, 0]).x
    rows = "".join(f"{a},{b},{c},{n}\n" for (a, b, c), n in zip(patterns, counts, strict=True))
    (tmp_path / "histories.csv").write_text(f"Mon,Tue,Wed,count\n{rows}")
    estimate = calculators.mark_recapture(tmp_path / "histories.csv")
    assert estimate.schnabel == pytest.approx(counts.sum() + np.exp(best[0]))
    assert estimate.independence.deviance == pytest.approx(2 * counts @ (np.log(counts) - design @ best))
    assert (estimate.independence.degrees_of_freedom, estimate.independence.p_value < 0.05) == (3, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("diagnostics --share I=0.9 --share R=0.2 --share C=0.01 --share B=0.01", "sum to 1.12, above 1"),
        (
            "diagnostics --share I=40 --share R=0 --share C=0 --share B=0.1",
            "share.I: the share 40 is above 1",
        ),
        ("diagnostics --share I=0.4 --share R=0 --share C=0 --share B=0", "no active cases"),
        ("recapture --caught 5 6 --marked 0 0", "no recaptures"),
        ("recapture --caught 5 6 --marked 0 6", "on day 2"),
        (
            "infection-risk --non-reactors 10 --remaining 9 "
            "--converted 2 --reactors 5 --reactors-remaining 4",
            "more than the non-reactors",
        ),
        (
            "bcg-impact --population 9 --incidence 0.1 --years 5 --coverage 80 "
            "--efficacy 0.8 --younger 9 --dose-cost 1 --case-cost 1",
            "coverage",
        ),
    ],
)
def test_impossible_input(cli, words, message):
    outcome = cli("calc", *words.split())
    assert outcome.status == 2
    assert message in outcome.err
