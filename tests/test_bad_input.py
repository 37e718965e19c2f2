"""Each mistake gets exit status 2 and one line with the file, the key, the cause and a mend."""

import pytest
from support import SMALL

import epiopt

MISTAKES = [
    ('"beta * I / N"', '"betta * I / N"', "flows.infection", "unknown name 'betta'", "Did you mean 'beta'?"),
    ("[outcomes]", "[outcome]", "outcome", "unknown key", "Did you mean 'outcomes'?"),
    ("every = 1", "evry = 1", "controls.coverage.evry", "unknown key", "Did you mean 'every'?"),
    ("minimize", "minimise", "objective.minimise", "unknown key", "Did you mean 'minimize'?"),
    ('to = "I"', 'to = "i"', "flows.infection.to", "unknown state", "Did you mean 'I'?"),
    ('N = "S + I + R"', 'N = "M"\nM = "N + 1"', "definitions.", "circular", "without the others"),
    ("beta = 2", 'beta = "2 * beta"', "parameters.beta", "circular", "without the others"),
    ('to = "I"', "to = { I = 0.5, R = 0.4 }", "flows.infection.to", "sum to 0.9", "sum to 1"),
    ('to = "I"', 'to = { I = "1 - coverage", R = 0.4 }', "flows.infection.to", "not 1, at time", "1 minus"),
    ('to = "I"', "to = { I = 1.5, R = -0.5 }", "flows.infection.to", "a share is -0.5", "0 to 1"),
    ("min = 0", "min = 2", "controls.coverage", "min (2) is above max (1)", "Swap"),
    ("beta = 2", "beta = nan", "parameters.beta", "NaN", "finite"),
    ("beta = 2", 'beta = "sqrt(-1)"', "parameters.beta", "NaN", "negative"),
    ("beta = 2", "beta = inf", "parameters.beta", "infinite", "finite"),
    ("beta = 2", 'beta = "1 / 0"', "parameters.beta", "divides by zero", "Check"),
    ("beta = 2", "beta = true", "parameters.beta", "must be a number", "Give"),
    ("beta = 2", "beta = 2,5", "line 9", "not valid TOML", "decimal point"),
    ("beta = 2", "beta = 2\nbeta = 3", "line 10", "not valid TOML", "twice"),
    ("beta = 2", "beta = 2\nS = 1", "states.S", "already used", "Rename"),
    ("beta = 2", 'beta = "S"', "parameters.beta", "'S' varies", "definitions"),
    (
        "beta = 2",
        "beta = { times = [1, 0], values = [1, 2] }",
        "parameters.beta.times",
        "comes after",
        "increasing",
    ),
    ("I = 10", "I = -10", "states.I", "cannot start at -10", "0 or more"),
    ("end = 4", "end = 0", "time.end", "not after the start", "later"),
    ("end = 4", "end = 1e-320", "time.end", "too close to the start", "smaller unit"),
    ("format = 1", "format = 2", "format", "not known", "upgrade"),
    ('minimize = "cases"', 'minimize = "I"', "objective.minimize", "must be a total", "integral(I)"),
    ('"doses <= stock"', '"doses < stock"', "constraints.stock", "strict", "'<='"),
    ('"doses <= stock"', '"doses <= S"', "constraints.stock", "varies in time", "final(S)"),
    ('"integral(infection)"', '"at(I, 5)"', "outcomes.cases", "outside the run", "0 to 4"),
    ('"S + I + R"', '"S + I + R + doses"', "definitions.N", "is a total", "outcomes"),
    ('"S + I + R"', '"S.sum()"', "definitions.N", "unexpected '.'", "arithmetic only"),
    ('"S + I + R"', '"2 S"', "definitions.N", "unexpected 'S'", "'*'"),
    ('"S + I + R"', '"S + log(-I)"', "definitions.N", "not a finite number", "logarithm"),
    ("[outcomes]", '[derivatives]\nI = "I^2"\n[outcomes]', "derivatives.I", "blows up at time 0.09", "signs"),
]


@pytest.mark.parametrize(("right", "wrong", "key", "cause", "mend"), MISTAKES, ids=[m[1] for m in MISTAKES])
@pytest.mark.parametrize("command", ["check", "simulate", "solve"])
def test_a_mistake_in_a_file(cli, small, command, right, wrong, key, cause, mend):
    assert right in SMALL
    small.write_text(SMALL.replace(right, wrong), encoding="utf-8")
    outcome = cli(command, small.name, "--json")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    for part in (small.name, key, cause, mend):
        assert part in outcome.err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("solve tuberculosis-budgt", "Did you mean 'tuberculosis-budget'?"),
        ("solve small.toml --set bta=1", "Did you mean 'beta'?"),
        ("solve small.toml --set beta", "NAME=VALUE"),
        ("solve small.toml --set beta=nan", "NaN"),
        ("solve small.toml --set coverage=1", "controls.coverage.max"),
        ("solve small.toml --solver colocation", "Did you mean 'collocation'?"),
        ("solve small.toml --tolerance 0", "tolerance"),
        ("solve small.toml --time-limit -1", "time limit"),
        ("solve small.toml --out small.toml", "not a folder"),
        ("solve sis", "nothing to optimise"),
        ("frontier sir-lockdown", "[frontier]"),
        ("simulate small.toml --control coverage=60", "% sign"),
        ("simulate small.toml --control cover=1", "Did you mean 'coverage'?"),
        ("simulate small.toml --plan missing.csv", "missing.csv: cannot be read"),
        ("new small", "already exists"),
    ],
)
def test_a_mistake_in_a_command(cli, small, words, expected):
    outcome = cli(*words.split())
    assert outcome.status == 2
    assert expected in outcome.err
    assert small.read_text(encoding="utf-8") == SMALL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(small, tmp_path, encoding, line_end):
    other = tmp_path / "other.toml"
    other.write_bytes(SMALL.replace("\n", line_end).encode(encoding))
    assert epiopt.load(other).title == "Vacinação"
    assert epiopt.load(other).hash == epiopt.load(small).hash


def test_greek_names_need_no_quotes(small):
    expected = epiopt.simulate(small).outcomes
    small.write_text(SMALL.replace("beta", "β").replace("gamma", "lambda"), encoding="utf-8")
    assert epiopt.simulate(small).outcomes == expected


def test_a_problem_cannot_be_changed_and_shares_nothing_with_its_maker():
    states = {"x": 1}
    problem = epiopt.build(time={"end": 1}, states=states)
    states["x"] = 2
    with pytest.raises(TypeError):
        problem.states["x"] = 3
    assert epiopt.simulate(epiopt.load(problem, {"time.end": 2})).final == {"x": 1}
