import numpy as np
import pytest
from scipy.linalg import expm
from support import HERE, integrate, optimum

import epiopt

CONTACTS = [[2.0, 0.5], [0.25, 1.0]]


def towns(people, /, **changes):
    document = {
        "time": {"end": 4},
        "groups": {"town": [f"T{k}" for k in range(len(people))]},
        "parameters": {"people[town]": list(people), "beta[town]": 2, "stock": "0.3 * sum(people)"},
        "states": {"S[town]": "0.99 * people", "I[town]": "0.01 * people", "R[town]": 0},
        "controls": {"coverage[town]": {"min": 0, "max": 1, "every": 1}},
        "flows": {
            "infection[town]": {"from": "S", "to": "I", "rate": "beta * I / (S + I + R)"},
            "recovery[town]": {"from": "I", "to": "R", "rate": 0.5},
            "vaccination[town]": {"from": "S", "to": "R", "rate": "coverage"},
        },
        "outcomes": {
            "given[town]": "integral(vaccination)",
            "doses": "sum(given)",
            "cases": "integral(sum(infection))",
        },
        "objective": {"minimize": "cases"},
        "constraints": {"stock": "doses <= stock"},
    }
    return epiopt.load(epiopt.build(document), changes)


@pytest.mark.parametrize("solver", ["auto", "districts"])
def test_identical_groups_reproduce_the_ungrouped_answer(solver):
    whole = optimum(
        epiopt.load(
            "tuberculosis-districts",
            {"groups.district": ["a"], "people": 3e5, "prevalence": 0.005, "contact": 1.8, "access_cost": 1},
        )
    )
    parts = optimum(
        epiopt.load(
            "tuberculosis-districts",
            {
                "groups.district": list("abc"),
                "people": 1e5,
                "prevalence": 0.005,
                "contact": 1.8,
                "access_cost": 1,
            },
        ),
        solver=solver,
    )
    assert parts.objective == pytest.approx(whole.objective, rel=1e-4)
    assert parts.constraints["budget"].shadow_price == pytest.approx(
        whole.constraints["budget"].shadow_price, rel=0.01
    )


def test_a_single_group_is_the_plain_model(small):
    assert optimum(towns([1000])).objective == pytest.approx(optimum(small).objective, rel=1e-7)


def test_districts_solved_apart_match_the_joint_solve():
    problem = epiopt.load("tuberculosis-districts")
    joint, apart = (optimum(problem, solver=solver) for solver in ("collocation", "districts"))
    assert apart.objective == pytest.approx(joint.objective, rel=1e-5)
    assert apart.constraints["budget"].slack >= 0
    assert apart.constraints["budget"].shadow_price == pytest.approx(
        joint.constraints["budget"].shadow_price, rel=2e-3
    )


def test_districts_that_mix_are_not_solved_apart():
    with pytest.raises(epiopt.InputError, match="independent parts"):
        epiopt.solve(
            towns([1000, 500], **{"flows.infection.rate": "beta * sum(I) / 1500"}), solver="districts"
        )


def test_the_price_of_equity():
    def solved(floor):
        return optimum(
            towns([1000, 500], **{"beta": [2, 0.3], "constraints.fair[town]": f"given >= {floor}"})
        )

    solution = solved(50)
    assert solution.outcomes["given[T1]"] == pytest.approx(50)
    assert solution.constraints["fair[T0]"].shadow_price == 0
    assert solution.constraints["fair[T1]"].shadow_price == pytest.approx(
        (solved(51).objective - solved(49).objective) / 2, rel=2e-3
    )


def test_a_contact_matrix_with_ageing_and_travel_over_two_groups():
    travel = [[0, 0.3], [0.1, 0]]
    problem = epiopt.build(
        time={"end": 2},
        groups={"age": ["0-14", "15+"], "place": ["north", "São Paulo"]},
        parameters={"contact[age, age]": CONTACTS, "moving[place, place]": travel},
        states={"x[age, place]": 0, "x[0-14, north]": 1},
        flows={
            "ageing[age, place]": {"from": "x", "to": "x[age + 1, place]", "rate": 0.2},
            "travel[age, a in place, b in place]": {
                "from": "x[age, a]",
                "to": "x[age, b]",
                "rate": "moving[a, b]",
            },
        },
        derivatives={"x": "sum(contact[age, other] * x[other, place], other in age)"},
        outcomes={
            "by_place[place]": "final(sum(x, age))",
            "one": "final(x['15+', 'São Paulo'])",
            "all": "final(sum(x))",
        },
    )
    by_age = np.add(CONTACTS, [[-0.2, 0], [0.2, 0]])
    expected = expm(
        2 * (np.kron(by_age, np.eye(2)) + np.kron(np.eye(2), np.transpose(travel) - np.diag([0.3, 0.1])))
    )[:, 0]
    result = epiopt.simulate(problem)
    assert list(result.final.values()) == pytest.approx(expected)
    assert list(result.outcomes.values()) == pytest.approx(
        [*(expected[:2] + expected[2:]), expected[3], expected.sum()]
    )


FILE = """\
format = 1
title = "From tables"
[time]
end = 1
[groups]
age = { file = "people.csv" }
[parameters]
"contact[age, age]" = { file = "contacts.csv" }
[states]
"x[age]" = { file = "people.csv", column = "people" }
[derivatives]
x = "sum(contact[age, b] * x[b], b in age)"
"""


@pytest.fixture
def from_tables(tmp_path):
    def load(people="Age;People\nyoung;1.000,5\nold;20\n", contacts=",young,old\nyoung,2,0.5\nold,0.25,1\n"):
        for name, text in {"problem.toml": FILE, "people.csv": people, "contacts.csv": contacts}.items():
            (tmp_path / name).write_text(text)
        return epiopt.load(tmp_path / "problem.toml")

    return load


@pytest.mark.parametrize(
    "contacts",
    [
        ",young,old\nyoung,2,0.5\nold,0.25,1\n",
        "Contacts a day\n\nage;OLD;Young\nold;1;0,25\nyoung;0,5;2\n",
        "from,to,value\nyoung,young,2\nyoung,old,0.5\nold,young,0.25\nold,old,1\n",
    ],
)
def test_values_from_tables(from_tables, contacts):
    expected = integrate(lambda _, x, __: np.array(CONTACTS) @ x, [1000.5, 20], [0], [0], 1)[:, -1]
    assert list(epiopt.simulate(from_tables(contacts=contacts)).final.values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"contacts": ",young,old\nyoung,2,0.5\nolder,0.25,1\n"},
            "contacts.csv: cell A3.*'older' is not a member.*'old'",
        ),
        ({"contacts": ",young,old\nyoung,2,0.5\nold,0.25\n"}, "contacts.csv: cell C3.*no value"),
        ({"contacts": ",young,old\nyoung,2,0.5,1\nold,0.25,1\n"}, "contacts.csv: cell D2.*beyond"),
        ({"contacts": ",young,old\nyoung,2,0.5\n"}, "contacts.csv: has no row for 'old'"),
        ({"people": "age,people\nyoung,10\nold,-3\n"}, "people.csv: cell B3.*-3 is below 0"),
        ({"people": "age,people\nyoung,10\nold,3\nold,4\n"}, "people.csv: cell A4.*repeats row 3"),
    ],
)
def test_a_faulty_table_is_named_by_cell(from_tables, files, message):
    with pytest.raises(epiopt.InputError, match=message):
        from_tables(**files)


def test_a_series_for_each_member(tmp_path):
    (tmp_path / "rates.csv").write_text("town,year,beta\nT0,0,1\nT1,0,3\nT0,2,0\n")
    from_file = towns([1000, 500], **{"beta": {"file": str(tmp_path / "rates.csv")}})
    inline = towns([1000, 500], **{"beta": 3, "beta[T0]": {"times": [0, 2], "values": [1, 0]}})
    assert epiopt.simulate(from_file).outcomes == pytest.approx(epiopt.simulate(inline).outcomes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"definitions.x[twon]": "1"}, r"definitions.x\[twon\]: unknown group 'twon'. Did you mean 'town'"),
        ({"beta[T9]": 1}, "'T9' is not a member of 'town'"),
        ({"people": [1, 2, 3]}, "has 3 values, but 'town' has 2"),
        ({"parameters.people": {"T0": 1}}, "no value for 'T1'"),
        (
            {"outcomes.cases": "integral(infection)"},
            r"outcomes.cases: 'infection' has a value for each town. Write sum",
        ),
    ],
)
def test_mistakes_with_groups(change, message):
    with pytest.raises(epiopt.InputError, match=message):
        towns([1000, 500], **change)


def test_the_report_shows_who_gets_what_for_200_districts(tmp_path, visit):
    levels = {f"coverage[T{k}]": k / 200 for k in range(200)}
    result = epiopt.simulate(towns(np.arange(1, 201) * 100), controls=levels)
    page = visit(epiopt.write_report(result, tmp_path))
    assert page.locator("svg[aria-label='coverage'] g").count() == 200
    assert page.get_by_role("region", name="Who gets what").locator("tbody tr").count() == 200
    assert page.locator("svg").count() < 12
    assert page.evaluate("document.body.scrollHeight") < 6000


def test_the_roll_out_keeps_its_daily_supply_and_its_beds():
    solution = epiopt.solve("vaccine-rollout", workers=HERE)
    samples, ages = solution.trajectory, ("young", "adult", "old")
    assert solution.status == "optimal"
    assert sum(samples[f"uptake[{age}]"] * samples[f"S[{age}]"] for age in ages).max() == pytest.approx(
        2500, rel=1e-4
    )
    assert (
        sum(share * samples[f"I[{age}]"] for age, share in zip(ages, (0.002, 0.015, 0.1), strict=True)).max()
        <= 600.01
    )
    assert solution.plan["uptake[old]"].values[0] > solution.plan["uptake[young]"].values[0]
