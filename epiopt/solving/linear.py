"""The linear programme: built in Pyomo, solved by HiGHS, and replayed on the nonlinear model."""

import tempfile
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np

from epiopt.backends import highs
from epiopt.backends.nlp import Ending, Point
from epiopt.dynamics.ledger import ledger_for
from epiopt.dynamics.plan import sample_all
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.symbolic import Array
from epiopt.problem.errors import Refusal
from epiopt.solving.acceptance import refuse_features
from epiopt.solving.iterate import Iterate
from epiopt.solving.recipe import Recipe
from epiopt.solving.scaling import derive_scales
from epiopt.solving.search import Search
from epiopt.solving.timing import widest_dials
from epiopt.transcriptions.linearising import Linearisation
from epiopt.transcriptions.mesh import skeleton
from epiopt.transcriptions.pyomo_model import PyomoModel
from epiopt.transcriptions.schemes import exact
from epiopt.transcriptions.transcript import Adjustments, Transcript

_CORRECTIONS = 25
_CLOSED = 1e-8


def solve_linearly(search: Search, recipe: Recipe) -> None:
    refuse_features(
        search.system,
        recipe,
        ("step", "free end", "campaigns", "levels", "counts", "free-form", "persistence"),
    )
    problem, replays = search.problem, [probe.replay for probe in search.probes]
    mesh = skeleton(search.system, widest_dials(search.system))
    linear = Linearisation(search.system, mesh.knots)
    ledger = ledger_for(linear.system, mesh.knots[-1])
    if len(mesh.dials) > 1 or not ca.is_linear(
        ca.vertcat(ledger.objective, ledger.left - ledger.right), ledger.symbols
    ):
        cause = "the objective or a constraint is not linear in the totals"
        raise Refusal(cause, "Use --solver auto.", "objective", problem.origin)
    scales = derive_scales(search.system, replays)
    scales = replace(scales, guide_rails=np.full(search.system.nx, -np.inf), corners=np.zeros(0))
    adjustments, maps = Adjustments(floors=frozenset(problem.compartments)), linear.maps
    best = None
    for round_number in range(1 + _CORRECTIONS * recipe.correct):
        transcript = Transcript(linear.system, mesh, exact(maps), scales, adjustments)
        iterate = _solve(
            search, recipe, transcript, "corrected by the replay" if round_number else "linear programme"
        )
        if not (iterate.usable and iterate.replay):
            break
        if best is None or _gap(iterate) < _gap(best):
            best = iterate
        if _gap(iterate) < _CLOSED or search.clock.must_stop():
            break
        maps = _matched(linear.maps, iterate.replay, mesh.knots)
    if best and (candidate := best.candidate(recipe.name, "")):
        candidate.restricted = True
        candidate.exports = lambda transcript=best.transcript: exported(transcript)
        search.candidates.append(candidate)


def exported(transcript: Transcript) -> dict[str, str]:
    """The programme as LP and MPS text, in the user's names and units."""
    model, texts = PyomoModel(transcript, scaled=False).model, {}
    names = [
        *transcript.system.problem.states,
        *transcript.system.problem.controls,
        *transcript.system.problem.constraints,
    ]
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, f"programme.{suffix}") for suffix in ("lp", "mps")):
            # Both formats know ASCII names only.
            model.write(str(path), io_options={"symbolic_solver_labels": "".join(names).isascii()})
            texts[path.name] = path.read_text()
    return texts


def _solve(search: Search, recipe: Recipe, transcript: Transcript, step: str) -> Iterate:
    mirror, program = PyomoModel(transcript), transcript.program
    ending, duals, iterations = highs.solve(mirror.model, recipe.options, search.clock.remaining)
    multipliers = -np.array([0.0 if row is None else duals.get(row, 0.0) for row in mirror.rows])
    iterate = Iterate(search, transcript, program.bounds, Point(mirror.read(), multipliers, ending=ending))
    objective = iterate.objective if ending == Ending.CONVERGED else None
    search.record(recipe.name, step, ending.value, len(transcript.mesh), iterations, objective)
    return iterate


def _gap(iterate: Iterate) -> float:
    assert iterate.replay
    return max(
        iterate.replay.violation,
        abs(iterate.objective - iterate.replay.objective) / iterate.search.magnitude(iterate.replay),
    )


def _matched(maps: Array, replay: Replay, knots: Array) -> Array:
    """The maps with their constants moved, so that along this replay they gain exactly what it did."""
    trajectory, samples = replay.trajectory, [replay.trajectory.before(knot) for knot in knots]
    gains = np.diff(np.vstack([trajectory.x, trajectory.sums])[:, samples])
    controls = sample_all(list(replay.plan.values()), (knots[:-1] + knots[1:]) / 2)
    inputs = np.vstack([trajectory.x[:, samples[:-1]], controls, np.ones(len(knots) - 1)])
    matched = maps.copy()
    matched[:, :, -1] += gains.T - np.einsum("kij,jk->ki", maps, inputs)
    return matched
