"""The results of the small calculators."""

from dataclasses import dataclass, fields

from epiopt.results.record import Result, Table, formatted


class _Figures(Result):
    def _tables(self) -> list[Table]:
        values = {field.name.replace("_", " "): getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return [
            Table(
                "Figures",
                ["quantity", "value"],
                [[name, v] for name, v in values.items() if isinstance(v, int | float)],
            )
        ]


@dataclass(frozen=True)
class TestSequence:
    """Cases and people are for each 100,000 screened. `number` is the source's for this sequence."""

    sequence: str
    number: int
    cost_per_case: float | None
    cost_per_person: float
    cases_treated: float
    cases_missed: float
    treated_needlessly: float


@dataclass(frozen=True)
class DiagnosticRanking(Result):
    """For each place, the sequences from the cheapest up."""

    kind = "diagnostics"
    rankings: dict[str, list[TestSequence]]

    def _headline(self) -> str:
        name, (best, *_) = next(iter(self.rankings.items()))
        return (
            f"For {name} the cheapest sequence is {best.sequence}, "
            f"at {formatted(best.cost_per_case)} a case treated. In 100,000 people it"
            f" misses {formatted(best.cases_missed, 4)} cases and treats "
            f"{formatted(best.treated_needlessly, 4)} needlessly."
        )

    def _tables(self) -> list[Table]:
        header = [
            "place",
            "sequence",
            "number",
            "cost per case",
            "cost per person",
            "cases treated",
            "cases missed",
            "treated needlessly",
        ]
        rows = [[place, *vars(row).values()] for place, ranking in self.rankings.items() for row in ranking]
        return [
            Table(
                "Sequences",
                header,
                rows,
                "t tuberculin, x X-ray, s smear, c culture. Counts are for each 100,000 screened.",
            )
        ]


@dataclass(frozen=True)
class InfectionRisk(_Figures):
    """Rates are per year. `yearly_risk` is the chance of converting within one, for someone who is
    not lost.
    """

    kind = "infection-risk"
    rate: float
    yearly_risk: float
    non_reactor_loss: float
    reactor_loss: float

    def _headline(self) -> str:
        return f"Non-reactors convert at {100 * self.rate:.3g}% a year."


@dataclass(frozen=True)
class BcgImpact(_Figures):
    kind = "bcg-impact"
    expected_cases: float
    averted: float
    cost: float
    saving: float
    net_saving: float
    saving_per_unit_spent: float | None

    def _headline(self) -> str:
        return (
            f"The programme averts {formatted(self.averted)} of {formatted(self.expected_cases)} cases, "
            f"for a net saving of {formatted(self.net_saving)}."
        )


@dataclass(frozen=True)
class Independence:
    """A small `p_value` speaks against independent days. With `sparse` counts it is only a guide."""

    deviance: float
    degrees_of_freedom: int
    p_value: float
    sparse: bool


@dataclass(frozen=True)
class PopulationEstimate(_Figures):
    kind = "recapture"
    schnabel: float
    lincoln_petersen: float | None
    mean_petersen: float
    distinct: int
    recaptures: int
    independence: Independence | None

    def _headline(self) -> str:
        test = self.independence
        verdict = (
            f" The test of independent days gives p = {test.p_value:.3g}{', from few animals' * test.sparse}."
            if test
            else ""
        )
        return (
            f"Schnabel's estimate is {formatted(self.schnabel, 4)} animals, "
            f"of which {self.distinct} were seen.{verdict}"
        )
