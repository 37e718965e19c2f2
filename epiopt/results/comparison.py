"""The result of running several recipes on one problem."""

from dataclasses import dataclass
from typing import Any, Literal

from epiopt.results.record import Provenance, Result, Table, formatted, unstored
from epiopt.results.solution import Solution


@dataclass(frozen=True, kw_only=True)
class ComparedRun(Solution):
    """A Solution, with its relative `gap` to the best plan that passed the replay."""

    recipe: str
    ending: Literal["finished", "refused", "timed out", "crashed"]
    gap: float | None = None


@dataclass(frozen=True)
class Comparison(Result):
    kind = "comparison"
    status: Literal["complete", "partial", "infeasible", "failed"]
    best: str | None
    runs: list[ComparedRun]
    provenance: Provenance
    _problem: Any = unstored()

    @property
    def _interrupted(self) -> bool:
        return self.status == "partial"

    def _headline(self) -> str:
        if self.best is None:
            return "No recipe found a plan that passed the replay."
        best = next(run for run in self.runs if run.recipe == self.best)
        close = sum(run.gap is not None and abs(run.gap) <= 0.005 for run in self.runs)
        return (
            f"{close} of {len(self.runs)} recipes came within 0.5% of the best checked objective, "
            f"{formatted(best.objective)}."
        )

    def _tables(self) -> list[Table]:
        def small(value: float | None) -> float | None:
            return None if value is None else float(f"{value:.2g}")

        rows = [
            [
                *(
                    run.recipe,
                    run.status
                    if run.ending == "finished"
                    else run.ending
                    if run.objective is None
                    else f"{run.status}, {run.ending}",
                ),
                *(run.objective, small(run.gap), small(run.check.max_violation)),
                *(run.solver.variables or None, run.solver.iterations or None, round(run.solver.seconds, 2)),
            ]
            for run in self.runs
        ]
        header = [
            "recipe",
            "status",
            "replayed objective",
            "gap to best",
            "violation",
            "variables",
            "iterations",
            "seconds",
        ]
        reasons = [[run.recipe, run.message] for run in self.runs if run.status != "optimal"]
        return [
            Table("Recipes", header, rows),
            *([Table("Why not optimal", ["recipe", "reason"], reasons)] if reasons else []),
        ]
