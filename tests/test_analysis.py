import math

import numpy as np
import pytest
from support import optimum

import epiopt


def states(analysis):
    return [(list(found.states.values()), found.stable) for found in analysis.equilibria]


def seir(births=0.02, **tables):
    flows = {
        "births": {"to": "S", "flow": "b * N"},
        "infection": {"from": "S", "to": "E", "rate": "beta * I / N"},
        "onset": {"from": "E", "to": "I", "rate": "sigma"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        "vaccination": {"from": "S", "to": "R", "rate": "v"},
        "deaths": {"from": ["S", "E", "I", "R"], "rate": "mu"},
    }
    return epiopt.build(
        **{
            "time": {"end": 50},
            "parameters": {"beta": 150, "sigma": 40, "gamma": 50, "mu": 0.02, "b": births},
            "states": {"S": 999e3, "E": 0, "I": 1e3, "R": 0, "C": 0},
            "controls": {"v": {"min": 0, "max": 1, "constant": True}},
            "definitions": {"N": "S + E + I + R"},
            "flows": flows,
            "derivatives": {"C": "infection"},
            **tables,
        }
    )


@pytest.mark.parametrize(("births", "population"), [(0.02, "conserved"), (0.035, "shares")])
def test_seir_in_a_constant_or_a_growing_population(births, population):
    analysis, r0 = epiopt.analyse(seir(births)), 150 * 40 / (40 + births) / (50 + births)
    free, endemic = analysis.equilibria
    assert (analysis.population, analysis.infected, analysis.r0) == (
        population,
        ["E", "I"],
        pytest.approx(r0),
    )
    assert (free.stable, free.infection_free, free.states["S"]) == (False, True, pytest.approx(1e6))
    assert (endemic.stable, endemic.growth_rate) == (True, pytest.approx(births - 0.02))
    assert [endemic.states["S"], endemic.states["I"]] == pytest.approx(
        [1e6 / r0, 1e6 * births * (r0 - 1) / 150]
    )
    assert "C" not in endemic.states
    assert analysis.critical_levels == pytest.approx({"v": births * (r0 - 1)})
    assert analysis.elasticities["gamma"] == pytest.approx(-50 / (50 + births), rel=1e-6)
    assert next(iter(analysis.elasticities)) == "beta"


@pytest.mark.parametrize(
    ("derivatives", "r0"),
    [
        ({"I": "3 * I * (1 - I) - 2 * I"}, 1.5),
        ({"S": "1 - S * (3 * I + 1)", "I": "I * (3 * S - 2)"}, 1.5),
        ({"S": "1 - S - S * (1 - exp(-3 * I))", "I": "S * (1 - exp(-3 * I)) - 2 * I"}, 1.5),
        # Ross and Macdonald: two generations make one cycle.
        ({"I": "6 * S * (1 - I) - I", "S": "3 * I * (1 - S) - 2 * S"}, 3),
    ],
)
def test_r0_however_the_equations_are_written(derivatives, r0):
    problem = epiopt.build(time={"end": 10}, states=dict.fromkeys(derivatives, 0.1), derivatives=derivatives)
    assert epiopt.analyse(problem).r0 == pytest.approx(r0)


def test_r0_with_a_contact_matrix():
    contacts = np.array([[9, 5, 1], [2.2, 8, 1.3], [1.5, 4.4, 3]])
    people = np.array([250, 580, 170])
    expected = np.abs(np.linalg.eigvals(0.03 * 6 * contacts * people[:, None] / people)).max()
    analysis = epiopt.analyse(
        epiopt.load("vaccine-rollout", {f"controls.uptake.{side}": 0 for side in ("min", "max")})
    )
    assert (analysis.r0, analysis.critical_levels["distancing"]) == pytest.approx(
        (expected, 1 - 1 / expected)
    )


def test_the_infected_and_their_infections_can_be_stated():
    analysis = epiopt.analyse(seir(analysis={"infected": ["E", "I"], "infections": ["infection", "onset"]}))
    assert analysis.r0 == pytest.approx(math.sqrt(150 * 40 / 40.02 / 50.02))


def test_an_epidemic_that_burns_out_has_a_continuum():
    analysis = epiopt.analyse("sir")
    assert (analysis.r0, analysis.critical_levels["immune"]) == pytest.approx((5, 0.8))
    assert not any(found.isolated or found.stable for found in analysis.equilibria)
    left = min(found.states["S"] for found in analysis.equilibria)
    assert math.log(500 / left) == pytest.approx(5 * (1 - left / 501), rel=1e-4)


def test_a_difference_equation_has_its_own_stability():
    def stable(step):
        problem = epiopt.build(
            time={"end": 10, "step": step}, states={"x": 0.5}, derivatives={"x": "2.5 * x * (1 - x)"}
        )
        return states(epiopt.analyse(problem))[1]

    assert [stable(0.5), stable(1)] == [([pytest.approx(1)], True), ([pytest.approx(1)], False)]


def test_predator_and_prey():
    centre = epiopt.analyse("predator-prey").equilibria[1]
    assert (centre.states, centre.stability) == (pytest.approx({"prey": 3, "predators": 2}), "neutral")
    assert [
        found.stable for found in epiopt.analyse(epiopt.load("predator-prey", {"gamma": 0.1})).equilibria
    ] == [False, False, True]


@pytest.mark.parametrize(
    "variant", ["", "-together", "-apart", "-promiscuous", "-fast-snails", "-latent", "-hybrid"]
)
def test_schistosomiasis_has_a_break_point(variant):
    assert [stable for _, stable in states(epiopt.analyse(f"schistosomiasis{variant}"))] == [
        True,
        False,
        True,
    ]


def test_hermaphrodites_have_none_and_rodents_forbid_elimination():
    analysis = epiopt.analyse("schistosomiasis-hermaphrodite", vary={"K1": (1, 100)})
    assert states(analysis) == [([0, 0], False), (pytest.approx([150, 0.75]), True)]
    assert [(mark.type, mark.value) for mark in analysis.continuation.thresholds] == [
        ("crossing", pytest.approx(10))
    ]
    rodents = epiopt.analyse("schistosomiasis-rodents", controls={"q": 1, "c": 20})
    assert (rodents.r0, rodents.critical_levels) == (None, {"q": None, "c": None})
    assert rodents.equilibria[0].states["m"] > 0


def test_goffman_and_warrens_product_of_susceptibles():
    endemic = epiopt.analyse("schistosomiasis-goffman-warren").equilibria[-1]
    assert endemic.stable
    assert endemic.states["S"] * endemic.states["S_snails"] == pytest.approx(0.05 * 10 / (2e-5 * 0.006))
    both = epiopt.analyse("schistosomiasis-goffman-warren-rodents").equilibria[-1].states
    assert 0.006 * both["S_snails"] * (
        2e-5 * both["S"] / 0.05 + 2e-4 * both["S_rodents"] / 1.5
    ) == pytest.approx(10)


def test_folds_threshold_curves_and_their_report(cli, tmp_path, visit):
    # Equilibria of x' = a·x²·(1 − x) − u·x fold where u = a / 4.
    (tmp_path / "allee.toml").write_text(
        'format = 1\ntitle = "Fold"\n[time]\nend = 9\n[parameters]\na = 8\n[states]\nx = 0.9\ny = 0.5\n'
        "[controls]\nu = { min = 0, max = 5 }\n[derivatives]\nx "
        '= "a * x * y * (1 - x) - u * x"\ny = "x - y"\n'
    )
    result = cli(
        "analyse",
        "allee.toml",
        "--control",
        "u=1",
        "--vary",
        "u=0.5:5",
        "--vary",
        "a=4:16",
        "--json",
        "--out",
        "out",
    ).json
    assert [found["states"]["x"] for found in result["equilibria"]] == pytest.approx(
        [0, 0.5 - 0.125**0.5, 0.5 + 0.125**0.5]
    )
    (fold,) = result["continuation"]["thresholds"]
    assert (fold["type"], fold["value"], fold["states"]["x"]) == (
        "fold",
        pytest.approx(2),
        pytest.approx(0.5),
    )
    curves = result["threshold_curves"]
    assert np.ravel(curves["thresholds"]) == pytest.approx(np.array(curves["values"]) / 4)
    titles = visit(tmp_path / "out" / "report.html").eval_on_selector_all(
        "svg", "all => all.map(svg => svg.ariaLabel)"
    )
    assert titles[:3] == ["Phase portrait", "Equilibria as u changes", "Thresholds in u at each a"]


def test_the_onset_of_cycles():
    problem = epiopt.build(
        time={"end": 9},
        parameters={"b": 1},
        states={"x": 1, "y": 1},
        derivatives={"x": "1 - (b + 1) * x + x^2 * y", "y": "b * x - x^2 * y"},
    )
    (mark,) = epiopt.analyse(problem, vary={"b": (0.5, 3)}).continuation.thresholds
    assert (mark.type, mark.value) == ("oscillation", pytest.approx(2))


def test_a_run_can_start_at_the_endemic_equilibrium_even_from_no_infection():
    problem = epiopt.load(seir(), {"time.initial": "equilibrium", "I": 0, "S": 1e6})
    samples = epiopt.simulate(problem).trajectory
    assert samples["S"] == pytest.approx(1e6 * 40.02 * 50.02 / 6000)


def test_elimination_as_a_constraint_where_r0_decides():
    problem = seir(objective={"minimize": "v"}, constraints={"gone": "persistence() <= 1"})
    assert optimum(problem).objective == pytest.approx(0.02 * (6000 / 40.02 / 50.02 - 1), rel=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary K11", "Did you mean 'K1'"),
        ("--vary K1=5:1", "low to high"),
        ("--vary K1=5", "LOW:HIGH"),
        ("--portrait m", "two states"),
        ("--control q=7", "range"),
    ],
)
def test_bad_requests(cli, words, message):
    outcome = cli("analyse", "schistosomiasis", *words.split())
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize("v", [0, 1, 1.5])
def test_r0_on_both_sides_of_the_critical_level(v):
    found = epiopt.analyse("measles-brazil", controls={"v": v})
    at_zero = 0.621 * 0.1748 / (0.09 + 0.0135)
    assert found.r0 == pytest.approx(at_zero / (0.0135 + v))
    assert found.critical_levels["v"] == pytest.approx(at_zero - 0.0135)
