"""From the best first solution to a recipe's final candidate."""

from dataclasses import replace

import numpy as np

from epiopt.solving.arcs import classify, switching_mesh
from epiopt.solving.iterate import Iterate
from epiopt.solving.optimiser import Optimiser
from epiopt.solving.principle import Hamiltonian
from epiopt.solving.refinement import refined
from epiopt.solving.search import Candidate

# Switching times are wanted to 1e-6, so the dynamics must be resolved well beyond that.
_SWITCHING_DEGREE = 5
_SMALL_MESH = 120
_SWITCHING_ACCURACY = 5e-8


def finish(
    optimiser: Optimiser, iterate: Iterate, accuracy: float | None = None, settled: bool = False
) -> Candidate | None:
    search = optimiser.search
    candidate = refined(optimiser, iterate, accuracy or search.tolerance / 10, settled)
    final = candidate and candidate.state
    if candidate and isinstance(final, Iterate) and final.usable:
        candidate.principle = Hamiltonian(final).report(search.magnitude(candidate.replay))
        # Without exact switching times, a smeared switch would pass for an arc.
        candidate.arcs = classify(final) if optimiser.recipe.arcs else {}
        candidate.is_global = final.program.is_linear and search.timing_cells < 2
        if not (
            candidate.principle.holds or candidate.doubt or search.problem.time.step or optimiser.keep_levels
        ):
            candidate.doubt = "the maximum principle fails, so a plan that switches faster may do better"
    return candidate


def sharpened(optimiser: Optimiser, candidate: Candidate) -> Candidate:
    """The same plan with exact switching times, if that proves at least as good."""
    search, rough = optimiser.search, candidate.state
    wanted = optimiser.recipe.arcs and optimiser.scheme.name == "radau" and not search.clock.must_stop()
    if not (wanted and isinstance(rough, Iterate) and rough.usable and (mesh := switching_mesh(rough))):
        return candidate
    free_form = [name for name, control in search.problem.controls.items() if control.free_form]
    bang_bang = all(name in mesh.held and not np.isnan(mesh.held[name]).any() for name in free_form)
    if bang_bang or len(mesh) <= _SMALL_MESH:
        optimiser = replace(optimiser, recipe=replace(optimiser.recipe, degree=_SWITCHING_DEGREE))
    transcript = optimiser.transcribe(mesh, rough.transcript.scales, rough.transcript.adjustments)
    # Beside free arcs the gain is small, so a solver that does not settle soon is not pressed.
    brief = (
        optimiser
        if bang_bang
        else replace(
            optimiser, recipe=replace(optimiser.recipe, options={"max_iter": 60, **optimiser.recipe.options})
        )
    )
    iterate = brief.from_guess(transcript, rough.guess, "switching times set free", near=True)
    accuracy = min(_SWITCHING_ACCURACY, search.tolerance / 10) if bang_bang and not transcript.paths else None
    sharp = finish(optimiser, iterate, accuracy, settled=True) if iterate.usable else None
    if sharp is None or not sharp.replay.feasible or sharp.doubt:
        return candidate
    # On a mesh that never settled, only a structure with no free arc left can speak for itself.
    if candidate.doubt and not bang_bang:
        sharp.doubt = candidate.doubt
    loss = (
        search.sign * (sharp.replay.objective - candidate.replay.objective) / search.magnitude(sharp.replay)
    )
    sharp.is_global = candidate.is_global
    return sharp if loss <= search.tolerance / 10 else candidate
