"""The impact of vaccinating one age group on the next (Ruffino-Netto and Arantes)."""

from epiopt.calculators.checks import amount, share, whole
from epiopt.results.calculations import BcgImpact


def bcg_impact(
    *,
    population: float,
    incidence: float,
    years: int,
    coverage: float,
    efficacy: float,
    younger: float,
    dose_cost: float,
    case_cost: float,
) -> BcgImpact:
    """A `population` spans `years` of age. The `younger` people in as many years below it are
    vaccinated now.
    """
    span = whole(amount(years, "years", positive=True), "years")
    yearly = amount(population, "population") * share(incidence, "incidence")
    averted = yearly * share(coverage, "coverage") * share(efficacy, "efficacy") * (span + 1) / 2
    cost, saving = (
        amount(dose_cost, "dose cost") * coverage * amount(younger, "younger"),
        amount(case_cost, "case cost") * averted,
    )
    return BcgImpact(yearly * span, averted, cost, saving, saving - cost, saving / cost if cost else None)
