import math

import numpy as np
import pytest
from support import small_by_hand

import epiopt
from epiopt import Series


def run(derivatives, states=None, end=1, time=None, plan=None, **tables):
    problem = epiopt.build(
        time={"end": end, **(time or {})}, states=states or {"x": 0}, derivatives=derivatives, **tables
    )
    return epiopt.simulate(problem, plan)


def test_flows_match_the_equations_written_by_hand(small):
    levels = (0.2, 0, 1, 0.5)
    outcomes = epiopt.simulate(small, {"coverage": Series((0, 1, 2, 3), levels)}).outcomes
    assert list(outcomes.values()) == pytest.approx(small_by_hand(levels), rel=1e-8)


def test_a_stiff_model():
    final = run({"x": "-1e7 * (x - y)", "y": "-y"}, {"x": 0, "y": 1}, end=5).final
    assert final["x"] == pytest.approx(math.exp(-5) / (1 - 1e-7), rel=1e-8)


def test_an_infection_returns_from_a_very_deep_trough():
    rate = {"times": [0, 50], "values": [-1, 1]}
    assert run({"x": "rate * x"}, {"x": 1}, end=100, parameters={"rate": rate}).final["x"] == pytest.approx(
        1, rel=1e-6
    )


@pytest.mark.parametrize(
    ("slope", "expected"),
    [
        ("pulse", 1),
        ("ramp", 500 + 1000),
        ("1000 * (abs(t - 333.3) < 0.0005)", 1),
        ("mod(t, 10) < 1", None),
        ("if_else(mod(t, 10) < 1, 1, 0)", 100),
    ],
)
def test_integration_breaks_at_jumps(slope, expected):
    series = {
        "pulse": {"times": [0, 700, 700.001], "values": [0, 1000, 0]},
        "ramp": {"times": [0, 500], "values": [0, 2], "interpolation": "linear"},
    }
    if expected is None:
        with pytest.raises(epiopt.InputError, match="if_else"):
            run({"x": slope}, end=1000, parameters=series)
    else:
        assert run({"x": slope}, end=1000, parameters=series).final["x"] == pytest.approx(expected, rel=1e-5)


def test_every_kind_of_total():
    outcomes = {
        "area": "integral(x)",
        "discounted": "integral(1, discount = 0.03)",
        "last": "final(x)",
        "midway": "at(x, 2001)",
        "highest": "peak(x * (3 - x) * exp(-x / 7))",
        "ratio": "area / last",
    }
    found = run({"x": "1"}, end=2010, time={"start": 2000}, outcomes=outcomes).outcomes
    top = (17 - math.sqrt(17**2 - 84)) / 2
    expected = [50, (1 - 1.03**-10) / math.log(1.03), 10, 1, top * (3 - top) * math.exp(-top / 7), 5]
    assert list(found.values()) == pytest.approx(expected, rel=1e-6)


def test_a_narrow_peak_between_samples_is_found():
    outcomes = run(
        {"x": "1e4 * (y - x)", "y": "-3e3 * y"}, {"x": 0, "y": 1}, end=1e4, outcomes={"top": "peak(x)"}
    ).outcomes
    assert outcomes["top"] == pytest.approx(0.3 ** (3 / 7), rel=1e-6)


def test_euler_steps_with_a_short_last_one():
    result = run(
        {"x": "-x"},
        {"x": 1},
        end=1.05,
        time={"step": 0.1},
        outcomes={"sum": "integral(x)", "half": "at(x, 0.3)"},
    )
    assert result.final["x"] == pytest.approx(0.9**10 * 0.95)
    assert result.outcomes == pytest.approx({"sum": 1 - 0.9**10 * 0.95, "half": 0.9**3})


@pytest.mark.parametrize("time", [{}, {"step": 0.5}])
def test_campaigns_move_people_at_an_instant(time):
    problem = epiopt.build(
        time={"end": 10, **time},
        states={"S": 800, "W": 200, "V": 0},
        campaigns={"jab": {"from": ["S", "W"], "to": {"V": 0.9, "out": 0.1}, "share": 0.5, "every": 5}},
        outcomes={
            "cost": "integral(2 * jab, discount = 0.1)",
            "rounds": "uses(jab)",
            "after": "at(S, 5)",
            "years": "integral(S)",
        },
    )
    result = epiopt.simulate(problem)
    assert result.final == pytest.approx({"S": 200, "W": 50, "V": 675})
    assert result.outcomes == pytest.approx(
        {"cost": 1000 + 500 / 1.1**5, "rounds": 2, "after": 200, "years": 3000}
    )
    assert result.campaigns == {"jab": [0, 5]}


def test_more_doses_than_people_is_refused_with_the_cause():
    problem = epiopt.build(
        time={"end": 10},
        states={"S": 100, "V": 0},
        controls={"doses": {"min": 0, "max": 50}},
        flows={"vaccination": {"from": "S", "to": "V", "flow": "doses"}},
    )
    with pytest.raises(
        epiopt.InputError, match=r"flows.vaccination: the compartment 'S' goes negative at time (4|3\.9)"
    ):
        epiopt.simulate(problem, controls={"doses": 25})


def test_the_baseline_is_the_default_and_broken_rules_are_told(small):
    problem = epiopt.load(small, {"controls.coverage.baseline": 0.1})
    assert epiopt.simulate(problem).outcomes["doses"] == pytest.approx(small_by_hand([0.1] * 4)[0])
    result = epiopt.simulate(problem, {"coverage": Series((0, 1.5), (1, 0))})
    assert not result.constraints["stock"].holds
    assert "changes within a period" in result.warnings[0]
    assert "'stock' is broken" in result.warnings[1]
    assert np.all(np.diff(result.trajectory["t"]) >= 0)
