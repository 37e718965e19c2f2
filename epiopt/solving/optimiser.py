"""A recipe's scheme and back end, applied to one mesh at a time."""

from dataclasses import dataclass

import numpy as np

from epiopt.backends import ipopt
from epiopt.backends.nlp import Bounds, Point
from epiopt.solving.iterate import Iterate
from epiopt.solving.recipe import Recipe
from epiopt.solving.search import Search
from epiopt.transcriptions.mesh import Mesh
from epiopt.transcriptions.scales import Scales
from epiopt.transcriptions.schemes import EULER, RUNGE_KUTTA, Scheme, radau
from epiopt.transcriptions.transcript import Adjustments, Guess, Transcript


@dataclass(frozen=True)
class Optimiser:
    search: Search
    recipe: Recipe
    keep_levels: bool = False  # whether discrete choices stay as the start has them

    @property
    def scheme(self) -> Scheme:
        if self.search.problem.time.step or self.recipe.method == "euler":
            return EULER
        return RUNGE_KUTTA if "shooting" in self.recipe.method else radau(self.recipe.degree)

    def transcribe(self, mesh: Mesh, scales: Scales, adjustments: Adjustments) -> Transcript:
        return Transcript(self.search.rounded_system, mesh, self.scheme, scales, adjustments)

    def from_guess(self, transcript: Transcript, guess: Guess, step: str, near: bool = False) -> Iterate:
        program = transcript.program
        variables, bounds = transcript.start_from(guess), program.bounds.copy()
        for forms, levels in transcript.decisions.choices if self.keep_levels else ():
            places = program.positions(forms)
            allowed = levels / forms.weights[:, None]
            nearest = allowed[
                np.arange(len(places)), np.abs(allowed - variables[places, None]).argmin(axis=1)
            ]
            bounds.lower[places] = bounds.upper[places] = variables[places] = nearest
        return self.from_point(transcript, bounds, Point(variables, near=near), step)

    def from_point(self, transcript: Transcript, bounds: Bounds, start: Point, step: str | None) -> Iterate:
        """Run the back end. A `step` names the attempt in the result's list."""
        point = self.run_backend(transcript, bounds, start)
        iterate = Iterate(self.search, transcript, bounds, point)
        if step:
            objective = iterate.objective if iterate.usable else None
            self.search.record(
                self.recipe.name, step, point.ending.value, len(transcript.mesh), point.iterations, objective
            )
        return iterate

    def run_backend(self, transcript: Transcript, bounds: Bounds, start: Point) -> Point:
        return ipopt.solve(
            transcript.program.nlp, bounds, start, self.recipe.options, self.search.clock.must_stop
        )
