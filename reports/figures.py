"""Every figure of the sources, beside what epiopt computes for it now."""

import math
from typing import Any

import numpy as np
from figure import COMPUTED, IMPROVED, NOT_REPRODUCED, PRINTED, SECTIONS, Figure, Figures, near, section

import epiopt
from epiopt import calculators

__all__ = ["SECTIONS"]


def solved(name: str, solver: str = "auto", **overrides: Any) -> Any:
    solution = epiopt.solve(epiopt.load(name, overrides), solver=solver)
    assert solution.status in ("optimal", "approximate"), solution.message
    return solution


def value_of(expression: str) -> Any:
    problem = epiopt.build(time={"end": 1}, states={"x": expression})
    return epiopt.simulate(problem).final["x"]


def active_cases(plan: dict[str, Any], **rates: float) -> list[Any]:
    years = {f"outcomes.year{year}": f"at(active, {year})" for year in (1, 2, 5, 10, 20)}
    outcomes = epiopt.simulate(
        epiopt.load("tuberculosis-budget", {"time.step": 0.02, **years, **rates}), plan
    ).outcomes
    return [outcomes[key.partition(".")[2]] for key in years]


@section("Tuberculosis: projections")
def projections() -> Figures:
    def late(level: float) -> epiopt.Series:
        return epiopt.Series((0, 10), (0, level))

    # Newborn BCG, prophylaxis and treatment. A negative entry is illegible in the source, and computed.
    table = [
        ((0, 0.8, 0.6), (45349, 38585, 27564, 24588, 23665)),
        ((late(0.2), 0, 0.3), (61858, 69801, 81458, 87667, -94785)),
        ((late(0.2), 0, 0.4), (57374, -61818, 67250, 69458, 72347)),
        ((late(0.4), 0, 0.6), (49509, 49213, 48775, 48486, -48228)),
        ((0.6, 0.1, 0.3), (61147, 67352, 71436, 65143, -54866)),
        ((0.2, 0.4, 0.3), (-59278, 61755, 56448, 48174, 45353)),
        ((0.4, 0.1, 0.3), (61148, 67357, 71499, 65469, 56028)),
        ((0.2, 0.2, 0.3), (60484, 65238, -64718, 55720, 48933)),
    ]
    for number, (levels, stated) in enumerate(table, 1):
        found = active_cases(dict(zip(("newborn_bcg", "prophylaxis", "treatment"), levels, strict=True)))
        for year, cases, own in zip((1, 2, 5, 10, 20), stated, found, strict=True):
            yield Figure(
                f"programme {number}, active cases in year {year}",
                PRINTED if cases > 0 else COMPUTED,
                abs(cases),
                own,
                2,
            )
    rates = {"contact": 4.19, "death": 0.0094, "tb_death": 0.009, "birth": 0.029, "activation": 0.0012}
    found = active_cases({"newborn_bcg": 0.4}, **rates, relapse_recovered=0.06, relapse_cured=0.05)
    for year, printed, computed, own in ((1, 57744, 59924, found[0]), (20, 132327, 202512, found[-1])):
        yield Figure(f"programme 10, year {year}", NOT_REPRODUCED, printed, own, 2)
        yield Figure(f"programme 10, year {year}, from its stated rates", COMPUTED, computed, own, 2)


@section("Tuberculosis: the linear programme")
def linear_programme() -> Figures:
    table = [
        (284_000, 13, 11_004_469, 7_811_000),
        (240_000, 12, 11_711_958, 9_028_000),
        (196_000, 11, 12_406_847, 10_214_000),
        (162_000, 10, 12_929_013, 11_366_000),
    ]
    for number, (case_years, last_year, cost, printed_cost) in enumerate(table, 1):
        solution, name = solved("tuberculosis-linear", "linear", programme=number), f"programme {number}"
        plan = {control: np.array(series.values) for control, series in solution.plan.items()}
        yield near(
            f"{name}, case-years (replayed)", PRINTED, case_years, solution.outcomes["case_years"], 0.005
        )
        yield Figure(
            f"{name}, last year of newborn BCG",
            PRINTED if number < 4 else NOT_REPRODUCED,
            last_year,
            int(np.flatnonzero(plan["newborn_bcg"] > 1e-6)[-1]) + 1,
        )
        yield Figure(f"{name}, mass vaccination", PRINTED, 648_000, plan["mass_bcg"].sum(), 0.5)
        yield Figure(
            f"{name}, prophylaxis", PRINTED, 0, plan["prophylaxis"].sum() + plan["prophylaxis_bcg"].sum(), 0.5
        )
        yield near(f"{name}, cost", COMPUTED, cost, solution.objective, 0.005)
        yield near(f"{name}, cost", NOT_REPRODUCED, printed_cost, solution.objective, 0.005)


@section("Tuberculosis: budgets")
def budgets() -> Figures:
    for budget, case_years, price in (
        (0, 4_961_191.7, None),
        (20e6, 3_442_893.6, -0.043689),
        (60e6, 1_847_356.5, -0.035813),
        (120e6, 574_520.3, -0.0065966),
        (170e6, 341_647.4, 0),
    ):
        solution = solved("tuberculosis-budget", budget=budget)
        yield near(f"case-years at {budget:,.0f}", COMPUTED, case_years, solution.objective, 1e-4)
        if price is not None:
            yield near(
                f"shadow price at {budget:,.0f}",
                COMPUTED,
                price,
                solution.constraints["budget"].shadow_price,
                0.002,
            )


@section("Tuberculosis: diagnosis and risk of infection")
def diagnosis() -> Figures:
    def ranking(*shares: float) -> Any:
        return calculators.diagnostic_sequences(dict(zip("IRCB", shares, strict=True))).rankings["population"]

    for place, shares, printed, computed in (
        ("Southeast", (0.2594, 0.0236, 0.0020, 0.0040), "16 18 17 10 12 11", None),
        ("South", (0.2094, 0.0224, 0.0019, 0.0038), "16 17 18 10 12 22", None),
        ("Centre-West", (0.2469, 0.0226, 0.0050, 0.0099), "16 17 18 10 12 11", None),
        ("Brazil", (0.4, 0.0269, 0.0031, 0.0062), "16 18 17 10 12 11", None),
        ("North", (0.5281, 0.0479, 0.0074, 0.0117), "10 16 17 18 12 11", "16 18 17 10 12 11"),
        ("Northeast", (0.4438, 0.038, 0.0063, 0.0126), "10 16 17 18 12 11", "16 17 18 10 12 11"),
    ):
        found = " ".join(str(row.number) for row in ranking(*shares)[:6])
        yield Figure(
            f"{place}, six cheapest sequences", NOT_REPRODUCED if computed else PRINTED, printed, found
        )
        if computed:
            yield Figure(f"{place}, six cheapest sequences", COMPUTED, computed, found)
    costs = {row.number: row.cost_per_case for row in ranking(0.3784, 0.0083, 0.0007, 0.0012)}
    for number, cost in {
        9: 4327,
        10: 1780,
        11: 2348,
        12: 1811,
        13: 124918,
        15: 3841,
        16: 1294,
        17: 1579,
        18: 1326,
    }.items():
        yield Figure(f"Ribeirão Preto, cost per case of sequence {number}", PRINTED, cost, costs[number], 1)
    risk = calculators.infection_risk(
        non_reactors=1000, remaining=880, converted=10, reactors=100, reactors_remaining=90
    )
    yield Figure("yearly rate of infection", PRINTED, 0.011236, risk.rate, 1e-6)
    yield Figure("yearly loss of non-reactors", PRINTED, 0.1166, risk.non_reactor_loss, 1e-4)


@section("Typhoid: endemic equilibria")
def endemic_levels() -> Figures:
    def shares(risk: float) -> dict[str, float]:
        states = next(
            e.states
            for e in epiopt.analyse(epiopt.load("typhoid-endemic", {"RI": risk})).equilibria
            if e.stable
        )
        return {name: 100 * value / sum(states.values()) for name, value in states.items()}

    for risk, *stated in (
        (0.0018, 94.5, 0.0244, 0.0511, 0.0158, 0.966),
        (0.0025, 67.3, 0.143, 0.300, 0.0930, 5.73),
        (0.0040, 41.7, 0.254, 0.534, 0.166, 10.3),
    ):
        found = shares(risk)
        for state, share in zip(
            ("susceptible", "incubating", "sick_infectious", "carrier", "chronic"), stated, strict=True
        ):
            yield near(f"RI {risk}, % {state}", PRINTED, share, found[state], 0.01)
    found = shares(0.002)
    for state, printed, computed, digit in (
        ("susceptible", 84.9, 84.7, 0.1),
        ("sick_infectious", 0.139, 0.141, 0.001),
    ):
        yield Figure(f"RI 0.002, % {state}", NOT_REPRODUCED, printed, found[state], digit)
        yield Figure(f"RI 0.002, % {state}", COMPUTED, computed, found[state], digit)


@section("Typhoid: projections")
def typhoid_projections() -> Figures:
    closed, heavy = {"included": 1, "daily_births": 5e-5}, {"start_b": 1, "RI": 0.004}
    table: list[tuple[dict[str, float], float, tuple[int | None, ...]]] = [
        ({**closed, "RI": 0.0018}, 0, (94033, 1052, 225, 0)),
        ({"RI": 0.0018}, 0.8, (63380, 573, 66, None)),
        ({}, 0, (132441, 1558, 387, 0)),
        ({}, 0.4, (90633, 785, 139, 164624)),
        ({}, 0.8, (63831, 668, 99, 229517)),
        (closed | heavy, 0, (39865, 10944, 2266, 0)),
        (closed | heavy, 0.4, (61143, 9213, 1683, 104966)),
        (closed | heavy, 0.8, (50321, 8119, 1332, 173904)),
        ({"RI": 0.0018, "flood_RI": 0.004}, 0, (137514, 1088, 237, 0)),
        ({"RI": 0.0018, "sanitation": 1}, 0, (142754, 636, 100, 0)),
    ]
    runs = [(f"row {k}", "typhoid-projection-source", PRINTED, *row) for k, row in enumerate(table, 1)]
    for name, file, mark, settings, coverage, stated in [
        *runs,
        ("row 4, people conserved", "typhoid-projection", COMPUTED, {}, 0.4, (50839, None, 139, 89626)),
    ]:
        run = epiopt.simulate(epiopt.load(file, settings), controls={"coverage": coverage})
        for key, people in zip(("susceptible", "chronic", "deaths", "vaccinated"), stated, strict=True):
            if people is not None:
                yield Figure(
                    f"{name}, {key}",
                    mark,
                    people,
                    {**run.final, **run.outcomes}[key],
                    5 if (name, key) == ("row 1", "susceptible") else 2,
                )  # type: ignore[arg-type]


@section("Typhoid: vaccination plans")
def typhoid_plans() -> Figures:
    for stock, deaths in (
        (0, 386.982),
        (100_000, 346.623),
        (400_000, 251.700),
        (800_000, 173.478),
        (1_200_000, 143.495),
    ):
        yield near(
            f"deaths with {stock:,} doses",
            COMPUTED,
            deaths,
            solved("typhoid-campaigns", stock=stock).objective,
            1e-4,
        )
    levels = solved("typhoid-campaigns", **{"controls.coverage.levels": [0, 0.8]})  # type: ignore[arg-type]
    yield near("deaths with coverage 0 or 0.8", COMPUTED, 258.837, levels.objective, 1e-5)
    yield Figure("doses with coverage 0 or 0.8", COMPUTED, 393_045, levels.outcomes["doses"], 1)
    for alpha, doses, deaths in ((0.25, 1_971_567, 71), (0.5, 1_306_749, 81), (0.75, 711_977, 85)):
        outcomes = solved("typhoid-weighted", alpha=alpha, dose_scale=1, death_scale=1).outcomes
        yield near(f"doses at weight {alpha}", NOT_REPRODUCED, doses, outcomes["doses"], 0.01)
        yield near(f"deaths at weight {alpha}", NOT_REPRODUCED, deaths, outcomes["deaths"], 0.01)


@section("Schistosomiasis: mating and thresholds")
def thresholds() -> Figures:
    for call, stated in {
        **{"poisson(1)": 0.326330, "poisson(10)": 0.750904, "poisson(100)": 0.920311},
        **{
            "together(1, 0.5)": 0.482514,
            "together(10, 5)": 0.757431,
            "apart(1, 0.5)": 0.204751,
            "apart(10, 5)": 0.654423,
        },
    }.items():
        yield Figure(f"mating_{call}", COMPUTED, stated, value_of(f"mating_{call}"), 1e-6)
    _, break_point, endemic = epiopt.analyse("schistosomiasis").equilibria
    for name, found, stated in (
        ("break-point", break_point, (2.298121, 0.0114906)),
        ("endemic level", endemic, (90.87960, 0.454398)),
    ):
        for state, value in zip("my", stated, strict=True):
            yield near(f"{name}, {state}", COMPUTED, value, found.states[state], 5e-6)
    for t2, t1 in ((0.02, 140.6577), (1, 6.198420)):
        branch: Any = epiopt.analyse(
            epiopt.load("schistosomiasis", {"K2": 10 * t2}), vary={"K1": (0.5, 100)}
        ).continuation
        yield near(f"threshold T1 at T2 = {t2}", COMPUTED, t1, branch.thresholds[0].value / 0.2, 1e-6)


@section("Schistosomiasis: the end of bistability")
def bistability() -> Figures:
    # 0.125 is the limit for few worms a person, where pairs grow as the square of the burden.
    rodents = epiopt.load("schistosomiasis-rodents", {"K2": 4e7, "lambda2": 0, "K1": 1e-4})
    curves: Any = epiopt.analyse(rodents, vary={"K1": (2e-4, 2e-3), "lambda1": (0.02, 0.2)}).threshold_curves
    yield Figure("rodent reservoir, λ₁", PRINTED, 0.125, curves.cusps[0], 5e-4)
    hybrid = epiopt.load("schistosomiasis-hybrid", {"nu1": 2e-4, "nu2": 2e8})
    curves = epiopt.analyse(hybrid, vary={"nu2": (5e7, 2e9), "lambda": (0.2, 2)}).threshold_curves
    yield Figure("hybrid model, λ/s", PRINTED, 0.125, curves.cusps[0] / 10, 5e-4)


@section("Schistosomiasis: control")
def schistosomiasis_plans() -> Figures:
    for name, lever, time, level in (
        ("chemotherapy", "q", 1.34119826, 0.4),
        ("molluscs", "c", 5.49552875, 0.59375),
    ):
        solution = solved(f"schistosomiasis-{name}")
        yield near(f"{name}, end time", COMPUTED, time, solution.end_time, 1e-6)
        yield near(f"{name}, cost", COMPUTED, time, solution.objective, 1e-6)
        holding = solved(f"schistosomiasis-{name}-holding").plan[lever]
        yield near(
            f"{name}, holding level",
            COMPUTED,
            level,
            holding.values[np.searchsorted(holding.times, 15) - 1],
            1e-6,
        )
    beyond: Any = epiopt.solve(epiopt.load("schistosomiasis-chemotherapy", {"target": 0.8}))
    yield near("chemotherapy, ceiling", COMPUTED, 0.75, beyond.conflicts[0].reachable, 1e-6)
    late = solved("schistosomiasis-molluscs", earliest=10, latest=10)
    yield near("molluscs by year 10, start", COMPUTED, 3.35065041, late.switches["c"][0], 1e-6)
    yield near("molluscs by year 10, cost", COMPUTED, 6.64934959, late.objective, 1e-6)
    for name, stated in (
        ("combined", (3.764162, 0.04, 1.764162)),
        ("threshold", (4.050170, 0.053945, 1.35293)),
    ):
        solution = solved(f"schistosomiasis-{name}")
        found = (solution.objective, solution.plan["q"].values[0], solution.plan["c"].values[0])
        for what, value, own in zip(("yearly cost", "q", "c"), stated, found, strict=True):
            yield near(f"{name}, {what}", COMPUTED, value, own, 1e-4)
    for budget, worms in ((0, 4543.98), (3, 2594.96), (6, 1338.37)):
        yield near(
            f"worm-years with {budget} a year",
            COMPUTED,
            worms,
            solved("schistosomiasis-budget", budget=budget).objective,
            1e-5,
        )
    yield near(
        "through the break-point, cost",
        IMPROVED,
        204.942,
        solved("schistosomiasis-breakpoint").objective,
        1e-4,
    )
    idle = solved("schistosomiasis-breakpoint", **{f"controls.{name}.window": [6, 10] for name in "qc"})  # type: ignore[arg-type]
    yield near("through the break-point after six idle years, cost", COMPUTED, 204.942, idle.objective, 1e-5)


@section("SI, SIR, influenza and measles")
def simple_epidemics() -> Figures:
    yield near(
        "SI, most new cases a day, β·(n + 1)²/4",
        COMPUTED,
        0.001 * 501**2 / 4,
        epiopt.simulate("si").outcomes["most_new_cases"],
        1e-6,
    )
    yield near("SIS, endemic share", COMPUTED, 0.8, epiopt.simulate("sis").outcomes["final_share"], 1e-6)
    for r0, share in ((4, 0.75), (15, 0.93)):
        critical: Any = epiopt.analyse(epiopt.load("sir", {"beta": r0 / 10})).critical_levels["immune"]
        yield Figure(f"share to vaccinate at R₀ = {r0}", PRINTED, share, critical, 0.005)
    samples = epiopt.simulate("sir-daily").trajectory
    yield Figure("daily SIR, peak (about)", PRINTED, 250, samples["I"].max(), 5)
    yield Figure("daily SIR, peak", COMPUTED, 254.0, samples["I"].max(), 0.05)
    yield Figure("daily SIR, day of the peak (21 or 22)", PRINTED, 22, samples["t"][samples["I"].argmax()])
    for name, stated, guess, squares in (
        ("influenza-school", (1.67363, 0.44014, 4312.05), (1.68, 0.44), 4338.26),
        ("influenza-school-daily", (2.18672, 0.59405, 58114.8), (2.216, 0.59), 58247.4),
    ):
        fit = epiopt.fit(name, workers=epiopt.Workers(jobs=1))
        for what, value, own in zip(
            ("β", "γ", "sum of squares"), stated, (*fit.parameters.values(), fit.sum_of_squares), strict=True
        ):
            yield near(f"{name}, {what}", COMPUTED, value, own, 1e-5)
        days = {f"outcomes.day{day}": f"at(I, {day})" for day in range(1, 15)}
        ill: Any = list(
            epiopt.simulate(
                epiopt.load(name, {"beta": guess[0], "gamma": guess[1], **days})
            ).outcomes.values()
        )[-14:]
        yield near(
            f"{name}, sum of squares at the notes' {guess}",
            COMPUTED,
            squares,
            math.dist(ill, fit.series["I"].observed) ** 2,
            1e-5,
        )
    brazil: Any = epiopt.analyse("measles-brazil")
    constant: Any = epiopt.analyse(epiopt.load("measles-brazil", {"lambda": "mu"}))
    yield near("measles, β/(γ + μ)", PRINTED, 6, constant.r0, 1e-6)
    yield near("measles, R₀ with Brazil's births", NOT_REPRODUCED, 57.97, brazil.r0, 1e-3)
    yield near("measles, coverage 1 − 1/R₀", NOT_REPRODUCED, 0.982, 1 - 1 / brazil.r0, 1e-3)
    yield near("measles, critical rate of vaccination", COMPUTED, 1.0353, brazil.critical_levels["v"], 1e-4)
