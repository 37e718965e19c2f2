"""The scripts that the manual names take many minutes, so they run here in miniature."""

import subprocess
import sys

import numpy as np
import pytest
import rebuild
import run
from hand_models import MODELS
from support import ROOT

TYPHOID = MODELS["typhoid"]


def test_the_soundness_script_counts_its_verdicts():
    printed = subprocess.check_output(
        [sys.executable, "benchmarks/soundness.py", "1", "3"], cwd=ROOT, text=True
    )
    assert "feasible: {'optimal': 1}" in printed and "wrong verdicts: 0" in printed


def test_the_benchmark_times_and_replays_a_peer_in_a_process_of_its_own():
    (seconds, error), parts = run.to_accuracy("CasADi script", "typhoid", by_hand=True)
    assert seconds > 0 and error <= run.ACCURACY and parts == 1


def test_the_benchmark_tells_a_frontiers_plan_from_one_that_overspends():
    (point,) = run._own_frontier(TYPHOID, points=2, budgets=[TYPHOID.budget]).points[1:-1]
    levels = run._levels(TYPHOID, point)
    assert TYPHOID.run(levels)[-1, -1] == pytest.approx(TYPHOID.optimum, rel=1e-5)
    assert run._frontier_error(TYPHOID, [levels], [TYPHOID.budget]) < 1e-6
    assert run._frontier_error(TYPHOID, [np.minimum(levels + 0.01, 1)], [TYPHOID.budget]) > 1e-2


def test_the_reports_are_rebuilt(tmp_path, monkeypatch):
    first_section = dict(list(rebuild.SECTIONS.items())[:1])
    compare = rebuild.epiopt.compare
    monkeypatch.setattr(rebuild, "FOLDER", tmp_path)
    monkeypatch.setattr(rebuild, "FRONTIERS", {"typhoid": "typhoid-campaigns"})
    monkeypatch.setattr(rebuild, "COMPARED", ("typhoid-campaigns",))
    monkeypatch.setattr(rebuild, "SECTIONS", first_section)
    monkeypatch.setattr(
        rebuild.epiopt, "compare", lambda name, **given: compare(name, solvers=["auto"], **given)
    )
    rebuild.frontiers()
    rebuild.solvers()
    assert rebuild.reproduction()
    assert "| auto | optimal | 251.69" in (tmp_path / "solvers.md").read_text(encoding="utf-8")
    published = {path.name for path in (ROOT / "reports").iterdir()}
    assert len(written := {path.name for path in tmp_path.iterdir()}) == 7 and written <= published
