"""IPOPT and Newton's method on one whole programme, each taking over where the other fails."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from epiopt.backends import ipopt, newton
from epiopt.backends.elimination import Elimination
from epiopt.backends.nlp import Bounds, Ending, Point
from epiopt.solving.search import Search
from epiopt.transcriptions.transcript import Transcript

# Beyond this many moving decisions, IPOPT's sparse algebra is quicker than Newton's dense one.
_FEW_DECISIONS, _DECISIONS_A_STATE = 120, 5
# Beyond this many states, IPOPT's factorisations would take nearly all the time.
_MANY_STATES = 30
# IPOPT loses its way when a limit is this small beside what trial plans give.
_DEEP_LIMIT = 1e-2


def suits_barrier(transcript: Transcript) -> bool:
    return transcript.system.nx <= _MANY_STATES and bool(transcript.row_units.min() >= _DEEP_LIMIT)


@dataclass(frozen=True)
class Relay:
    transcript: Transcript
    bounds: Bounds
    start: Point
    search: Search

    def by_ipopt(self, options: Mapping[str, Any]) -> Point:
        controls = self.transcript.system.problem.controls.values()
        ordering = ipopt.DENSE_COLUMNS if all(control.constant for control in controls) else {}
        nlp = self.transcript.program.nlp
        return ipopt.solve(nlp, self.bounds, self.start, {**ordering, **options}, self.search.clock.must_stop)

    def by_both(self, barrier_first: bool, surveying: bool) -> Point:
        """Only when `surveying` is Newton's word taken that no feasible point is near."""
        most = max(_FEW_DECISIONS, _DECISIONS_A_STATE * self.transcript.system.nx)
        tries = [] if barrier_first and suits_barrier(self.transcript) else [self._by_newton(most)]
        final = (Ending.CONVERGED, Ending.STOPPED, *[Ending.INFEASIBLE] * surveying)
        if tries and tries[0].ending in final:
            return tries[0]
        newton_has_run = any(point.iterations for point in tries)
        tries.append(answer := self.by_ipopt({}))
        if answer.ending in (Ending.EXHAUSTED, Ending.BROKE_DOWN) and not newton_has_run:
            tries.append(rescue := self._by_newton(3 * most))
            answer = rescue if rescue.ending == Ending.CONVERGED else answer
        return replace(answer, iterations=sum(point.iterations for point in tries))

    def _by_newton(self, most: int) -> Point:
        transcript, program, grid = self.transcript, self.transcript.program, self.transcript.grid
        moving = transcript.state_places[1:].ravel()
        inner = self.bounds.is_inner(self.start.variables)
        if inner.sum() - inner[moving].sum() > most:
            return Point(self.start.variables, ending=Ending.BROKE_DOWN)
        if "elimination" not in transcript.views:
            elimination = Elimination(program.nlp, moving, grid.defect_rows, transcript.row_units)
            transcript.views["elimination"] = elimination
        settings = newton.Settings(most, self.search.tolerance, loose=bool(self.search.loose_rules))
        return newton.solve(
            transcript.views["elimination"], self.bounds, self.start, settings, self.search.clock.must_stop
        )
