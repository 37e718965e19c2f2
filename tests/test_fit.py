import numpy as np
import pytest
from scipy import optimize, stats
from support import HERE, SMALL, integrate, small_by_hand

import epiopt

TIMES = np.arange(1, 17) / 4


def truth(beta=2.0, gamma=0.5, ill=10.0):
    """The number ill, and the new cases in each quarter."""

    def slope(_, y, __):
        new = beta * y[0] * y[1] / (990 + ill)
        return [-new, new - gamma * y[1]]

    susceptible, levels = integrate(slope, [990, ill], [0], [0], 4, samples=17)
    return levels[1:], -np.diff(susceptible)


def fit(small, data, estimate=("beta", "gamma"), **settings):
    return epiopt.fit(
        small, {"time": TIMES, **data}, estimate=estimate, workers=HERE, **{"starts": 1, **settings}
    )


def test_the_command_fits_draws_and_leaves_a_file_ready_to_solve(cli, small, tmp_path, visit):
    ill, new = truth(2.5, 0.7, 4)
    rows = [
        f"{t};{i if k % 3 else ''};{n if k != 5 else 'NA'}"
        for k, (t, i, n) in enumerate(zip(TIMES, ill, new, strict=True))
        if k != 8
    ]
    (tmp_path / "seen.csv").write_text("\n".join(["Time;I;reported", *rows]).replace(".", ","))
    wanted = [
        "--estimate",
        "beta=0:10",
        "--estimate",
        "gamma",
        "--estimate",
        "I",
        "--observe",
        "I=I",
        "--observe",
        "reported=integral(infection)",
    ]
    result = cli("fit", small, "--data", "seen.csv", *wanted, "--jobs", 1, "--json", "--out", "out").json
    assert result["parameters"] == pytest.approx({"beta": 2.5, "gamma": 0.7, "I": 4}, rel=1e-6)
    assert visit(tmp_path / "out" / "report.html").locator("svg circle").count() > 20
    fitted = epiopt.load(tmp_path / "out" / "fitted.toml")
    assert epiopt.simulate(fitted).objective == pytest.approx(new.sum(), rel=1e-6)
    assert epiopt.solve(fitted).status == "optimal"
    assert epiopt.uncertainty(fitted, controls={"coverage": 0}, samples=5).objective.mean == pytest.approx(
        new.sum(), rel=1e-4
    )


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_the_estimate_maximises_scipys_likelihood(small, likelihood):
    counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 + truth()[0]))

    def loss(values):
        means = truth(*np.exp(values[:2]))[0]
        size = np.exp(values[-1])
        return (
            -(stats.poisson(means) if likelihood == "poisson" else stats.nbinom(size, size / (size + means)))
            .logpmf(counts)
            .sum()
        )

    best = optimize.minimize(
        loss,
        np.log([2, 0.5, 8][: 2 + (likelihood != "poisson")]),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-9},
    )
    result = fit(small, {"I": counts}, likelihood=likelihood)
    assert list(result.parameters.values()) == pytest.approx(np.exp(best.x[:2]), rel=1e-4)
    assert result.log_likelihood == pytest.approx(-best.fun)
    assert any("Try negative-binomial" in warning for warning in result.warnings) == (likelihood == "poisson")


@pytest.mark.parametrize("likelihood", ["least-squares", "poisson", "negative-binomial"])
def test_intervals_cover_at_about_their_stated_rate(small, likelihood):
    random, ill = np.random.default_rng(1), truth()[0]
    noise = {
        "least-squares": lambda: np.abs(ill + random.normal(0, 5, len(ill))),
        "poisson": lambda: random.poisson(ill),
        "negative-binomial": lambda: random.negative_binomial(20, 20 / (20 + ill)),
    }[likelihood]
    intervals = [
        fit(small, {"I": noise()}, likelihood=likelihood).intervals
        for _ in range(60 if likelihood == "least-squares" else 30)
    ]
    covered = [
        found[name][0] < value < found[name][1]
        for found in intervals
        for name, value in (("beta", 2), ("gamma", 0.5))
    ]
    assert np.mean(covered) >= 0.85
    # Intervals that always cover could just be too wide, so their width is checked against the scatter.
    ends = np.array([found["beta"] for found in intervals])
    assert np.diff(ends).mean() / (2 * 1.96 * ends.mean(axis=1).std()) == pytest.approx(1, abs=0.35)


def test_parameters_that_cannot_be_told_apart(small):
    small.write_text(
        SMALL.replace("beta = 2", 'contacts = 10\nrisk = 0.1\nbeta = "contacts * risk"'), encoding="utf-8"
    )
    result = fit(small, {"I": truth()[0]}, ["contacts", "risk", "gamma", "stock"])
    assert result.parameters["contacts"] * result.parameters["risk"] == pytest.approx(2)
    assert any("contacts and risk cannot be told apart" in warning for warning in result.warnings)
    assert any("stock has no effect" in warning for warning in result.warnings)
    assert (result.intervals["risk"], result.samples) == ([None, None], {})


def test_a_bound_holds_and_is_told(small):
    result = fit(small, {"I": truth()[0]}, {"beta": {"max": 1.5}})
    assert result.parameters["beta"] == pytest.approx(1.5)
    assert "on its bound" in result.warnings[0]


def test_a_fit_under_a_known_plan(small):
    levels = [0.3, 0, 0.6, 0]
    data = {"time": [4], "infection": [small_by_hand(levels, beta=3)[1]]}
    plan = {"coverage": epiopt.Series((0, 1, 2, 3), tuple(levels))}
    assert epiopt.fit(small, data, estimate=["beta"], plan=plan, starts=2).parameters[
        "beta"
    ] == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("time,I\n1,5\n2,-3\n", [], "seen.csv: cell B3 (row 3, column 'I'): the count -3 is negative"),
        ("time,Il\n1,5\n", [], "cell B1"),
        ("time,infection\n0,5\n1,3\n", [], "cannot end at the start"),
        ("date,I\n2025-01-01,5\n", [], "no calendar"),
        ("time,I\n1,5\n", ["--observe", "I=J"], "fit.observe.I: unknown name 'J'"),
        ("time,I\n1,5\n", ["--estimate", "gama"], "Did you mean 'gamma'?"),
        ("time,I\n1,5\n", ["--set", "time.end=2 * beta"], "cannot vary"),
    ],
)
def test_bad_observations(cli, small, tmp_path, text, flags, message):
    (tmp_path / "seen.csv").write_text(text)
    outcome = cli("fit", small, "--data", "seen.csv", "--estimate", "beta", *flags)
    assert outcome.status == 2
    assert message in outcome.err
