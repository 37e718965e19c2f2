"""The risk of infection from two tuberculin surveys, with loss to follow-up (Ruffino-Netto)."""

import math

from epiopt.calculators.checks import amount
from epiopt.problem.errors import InputError
from epiopt.results.calculations import InfectionRisk


def infection_risk(
    *,
    non_reactors: float,
    remaining: float,
    converted: float,
    reactors: float,
    reactors_remaining: float,
    years: float = 1.0,
) -> InfectionRisk:
    """Of the `non_reactors`, some are found `remaining` so and some `converted`; the rest were lost.

    Converts are taken to be lost at the same rate as the initial `reactors`.
    """
    counts = {
        "non-reactors": non_reactors,
        "remaining": remaining,
        "reactors": reactors,
        "reactors remaining": reactors_remaining,
        "years": years,
    }
    for key, value in counts.items():
        amount(value, key, positive=True)
    if remaining + amount(converted, "converted") > non_reactors:
        raise InputError(
            "remaining and converted are more than the non-reactors at the start", "Check the counts."
        )
    if reactors_remaining > reactors:
        raise InputError("more reactors remain than there were", "Leave converts out of that count.")
    leaving, reactor_loss = math.log(non_reactors / remaining), math.log(reactors / reactors_remaining)
    gap = leaving - reactor_loss
    # Converts still present are n·r·e^(−λ₂)·(1 − e^(−gap))/gap, which tends to n·r·e^(−λ₂).
    rate = converted / non_reactors * math.exp(reactor_loss) * (gap / -math.expm1(-gap) if gap else 1)
    if rate > leaving * (1 + 1e-12):
        raise InputError(
            "these counts need more conversions than there were people who left the non-reactors",
            "Check the loss of reactors.",
        )
    return InfectionRisk(
        rate / years, -math.expm1(-rate / years), max(leaving - rate, 0) / years, reactor_loss / years
    )
