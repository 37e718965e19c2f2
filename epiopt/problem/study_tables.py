"""The [fit] and [analysis] tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epiopt.problem import fields
from epiopt.problem.errors import InputError
from epiopt.problem.model import Frozen, Problem, Range
from epiopt.problem.scope import Scope

LIKELIHOODS = ("least-squares", "poisson", "negative-binomial")


@dataclass(frozen=True)
class FitSettings:
    data: str | Mapping[str, Any] | None
    likelihood: str
    estimate: Mapping[str, Range]
    observe: Mapping[str, str]
    period: float | None


def read_fit(value: Any, problem: Problem, scope: Scope) -> FitSettings:
    entry = fields.table(value, "fit", ("data", "likelihood", "estimate", "observe", "period"))
    listed = entry.get("estimate", {})
    if isinstance(listed, list):
        listed = {fields.text(name, "fit.estimate"): {} for name in listed}
    estimate = {}
    for given, bounds in fields.table(listed, "fit.estimate").items():
        key = f"fit.estimate.{given}"
        fields.table(bounds, key, ("min", "max"))
        for name in problem.members(given, problem.ranges) or [
            fields.choice(given, key, problem.ranges, "parameter or state")
        ]:
            own = problem.ranges[name]
            lower, upper = (
                scope.number(bounds.get(side, usual), key, infinite=True)
                for side, usual in (("min", own.lower), ("max", own.upper))
            )
            estimate[name] = Range(max(lower, own.lower), min(upper, own.upper))
            if not estimate[name].free:
                raise InputError(
                    f"leaves no room between min ({estimate[name].lower:g}) "
                    f"and max ({estimate[name].upper:g})",
                    "Widen them.",
                    key,
                )
    observe = {
        column: fields.text(text, f"fit.observe.{column}")
        for column, text in fields.table(entry.get("observe", {}), "fit.observe").items()
    }
    data = entry.get("data")
    return FitSettings(
        data if data is None or isinstance(data, str) else fields.table(data, "fit.data", required=("time",)),
        fields.choice(entry.get("likelihood", LIKELIHOODS[0]), "fit.likelihood", LIKELIHOODS, "likelihood"),
        Frozen(estimate),
        Frozen(observe),
        scope.positive(entry["period"], "fit.period") if "period" in entry else None,
    )


def read_analysis(value: Any, problem: Problem, _: Scope) -> Frozen[tuple[str, ...]]:
    """Which states are infected and which flows are new infections, where the guess would be wrong."""
    choices: dict[str, Any] = {"infected": problem.states, "infections": problem.flows}
    found = {}
    for part, listed in fields.table(value, "analysis", choices).items():
        key = f"analysis.{part}"
        names = [fields.text(name, key) for name in fields.items(listed, key)]
        found[part] = tuple(
            member
            for name in names
            for member in problem.members(name, choices[part])
            or [fields.choice(name, key, choices[part], "name")]
        )
    return Frozen(found)
