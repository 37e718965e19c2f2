"""The result of estimating parameters from observations."""

from dataclasses import dataclass
from typing import Any

from epiopt.problem.model import Problem
from epiopt.results.record import Provenance, Result, Table, formatted, unstored
from epiopt.results.solution import Starts


@dataclass(frozen=True)
class FittedSeries:
    model: str
    times: list[float]
    observed: list[float]
    fitted: list[float]


@dataclass(frozen=True, kw_only=True)
class Fit(Result):
    """`intervals` hold 95%; an end is null where the data set none. `samples` are joint draws for
    later studies.
    """

    kind = "fit"
    parameters: dict[str, float]
    intervals: dict[str, list[float | None]]
    standard_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    likelihood: str
    sum_of_squares: float
    log_likelihood: float | None
    dispersion: float | None
    series: dict[str, FittedSeries]
    samples: dict[str, list[float]]
    starts: Starts
    warnings: list[str]
    provenance: Provenance
    _problem: Any = unstored()

    @property
    def problem(self) -> Problem:
        """The problem with the estimates in place, and the samples as its uncertainty."""
        if self._problem is None:
            raise AttributeError("a stored fit holds no problem; load the fitted.toml beside it")
        fitted: Problem = self._problem
        return fitted

    def _headline(self) -> str:
        shown = ", ".join(f"{name} = {formatted(value)}" for name, value in list(self.parameters.items())[:4])
        caution = f" Read the {len(self.warnings)} warning(s)." * bool(self.warnings)
        return (
            f"The best fit has {shown}{', ...' * (len(self.parameters) > 4)}; "
            f"{self.starts.agreed} of {self.starts.tried} starts agreed.{caution}"
        )

    def _tables(self) -> list[Table]:
        rows = [
            [name, value, self.standard_errors[name], *self.intervals[name]]
            for name, value in self.parameters.items()
        ]
        count = sum(len(series.times) for series in self.series.values())
        quality = [[self.likelihood, count, self.sum_of_squares, self.log_likelihood, self.dispersion]]
        return [
            Table("Estimates", ["name", "estimate", "standard error", "95% from", "to"], rows),
            Table(
                "Fit",
                ["likelihood", "observations", "sum of squares", "log-likelihood", "dispersion"],
                quality,
            ).without_empty_columns(),
            *(
                [Table("Warnings", ["warning"], [[warning] for warning in self.warnings])]
                if self.warnings
                else []
            ),
        ]
