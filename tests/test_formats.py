"""Files of every released format still open whole. The samples in formats/ are never rewritten."""

import json

import pytest
from support import ROOT, optimum, small_by_hand

import epiopt
from epiopt.results.stored import KINDS

STORED = ROOT / "tests" / "formats" / "1"


def is_kept(old, new):
    """Whether all of `old` is in `new`, which a later release may have added keys to."""
    if isinstance(old, dict):
        return all(key in new and is_kept(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_kept, old, new))
    return old == new


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_result_opens_whole_and_is_displayed(kind, tmp_path):
    path = STORED / "results" / f"{kind}.json"
    result = epiopt.load_result(path)
    assert is_kept(json.loads(path.read_text(encoding="utf-8")), result.to_dict())
    assert "<strong>" in result._repr_html_()
    epiopt.write_report(result, tmp_path)
    assert epiopt.load_result(tmp_path) == result


@pytest.mark.parametrize("plan", ["plan.csv", "results/solution.json"])
def test_a_stored_plan_runs_on_its_stored_problem(cli, plan):
    levels = epiopt.load_result(STORED / "results" / "solution.json").plan["coverage"].values
    outcomes = cli("simulate", STORED / "problem.toml", "--plan", STORED / plan, "--json").json["outcomes"]
    assert [outcomes["doses"], outcomes["cases"]] == pytest.approx(small_by_hand(levels), rel=1e-7)


def test_a_stored_recipe_solves_the_stored_problem():
    solution = optimum(STORED / "problem.toml", solver=str(STORED / "recipe.toml"))
    assert solution.outcomes["doses"] == pytest.approx(300)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format": 99}, "Upgrade"), ({"kind": "x"}, "not a result"), ({"plan": 3}, "plan")],
)
def test_a_result_that_cannot_be_read_is_refused_with_the_cause(tmp_path, change, words):
    content = json.loads((STORED / "results" / "solution.json").read_text(encoding="utf-8"))
    (tmp_path / "result.json").write_text(json.dumps(content | change))
    with pytest.raises(epiopt.InputError, match=words):
        epiopt.load_result(tmp_path)
