"""Parameters' ranges and distributions, and tables of joint samples."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from epiopt.problem import fields
from epiopt.problem.errors import InputError
from epiopt.problem.limits import SAMPLES
from epiopt.problem.model import Frozen, Problem, Range
from epiopt.problem.scope import Scope

# What each distribution needs besides the parameter's value, which is its mean (for triangular, its mode).
SHAPES = {
    **dict.fromkeys(("normal", "lognormal", "gamma", "beta"), ("sd",)),
    **dict.fromkeys(("uniform", "triangular"), ("low", "high")),
}
KEYS = ("min", "max", "distribution", "sd", "low", "high")
# A distribution may spill this much of its mass outside the range; it is then cut off there.
_SPILL = 1e-3


@dataclass(frozen=True)
class Distribution:
    name: str
    centre: float
    settings: tuple[float, ...]
    range: Range

    def curves(self) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """The distribution function and its inverse, before they are cut off at the range."""
        # SciPy's special functions load far sooner than its statistics.
        import numpy as np
        from scipy import special

        mean, first, last = self.centre, self.settings[0], self.settings[-1]
        if self.name == "normal":
            return lambda x: special.ndtr((x - mean) / first), lambda p: mean + first * special.ndtri(p)
        if self.name == "lognormal":
            spread = math.sqrt(math.log1p((first / mean) ** 2))
            median = mean * math.exp(-(spread**2) / 2)
            return lambda x: special.ndtr(
                math.log(max(x, 1e-300) / median) / spread
            ), lambda p: median * np.exp(spread * special.ndtri(p))
        if self.name == "gamma":
            shape, scale = (mean / first) ** 2, first**2 / mean
            return lambda x: special.gammainc(
                shape, max(x, 0) / scale
            ), lambda p: scale * special.gammaincinv(shape, p)
        if self.name == "beta":
            a, b = np.array([mean, 1 - mean]) * (mean * (1 - mean) / first**2 - 1)
            return lambda x: special.betainc(a, b, min(max(x, 0), 1)), lambda p: special.betaincinv(a, b, p)
        # These two lie wholly within the range, so the distribution function is needed at its ends only.
        width, peak = last - first, (mean - first) / (last - first)
        if self.name == "uniform":
            return lambda x: float(x > first), lambda p: first + width * p
        return lambda x: float(
            x > first
        ), lambda p: first + width * np.where(p < peak, np.sqrt(p * peak), 1 - np.sqrt((1 - p) * (1 - peak)))

    def quantiles(self, shares: Any) -> Any:
        below, inverse = self.curves()
        low, high = below(self.range.lower), below(self.range.upper)
        return inverse(low + shares * (high - low))

    def spill(self) -> float:
        """The share of the mass outside the range."""
        lower, upper = self.range.lower, self.range.upper
        if self.name in ("uniform", "triangular"):
            return float(self.settings[0] < lower or self.settings[1] > upper)
        if self.name == "normal":
            return (
                sum(
                    math.erfc(gap / self.settings[0] / math.sqrt(2))
                    for gap in (self.centre - lower, upper - self.centre)
                )
                / 2
            )
        if lower <= 0 and upper >= (1 if self.name == "beta" else math.inf):
            return 0.0
        below = self.curves()[0]
        return float(below(lower) + 1 - below(upper))


def read_range(entry: Any, key: str, value: float, scope: Scope) -> Range:
    """The stated range. Without a `min`, a value that is not negative is taken never to be."""
    entry = entry if isinstance(entry, Mapping) else {}
    lower = scope.number(entry.get("min", 0 if value >= 0 else -math.inf), f"{key}.min", infinite=True)
    upper = scope.number(entry.get("max", math.inf), f"{key}.max", infinite=True)
    if lower > upper:
        raise InputError(f"min ({lower:g}) is above max ({upper:g})", "Swap or correct them.", key)
    if not lower <= value <= upper:
        raise InputError(
            f"{value:g} is outside its range, {lower:g} to {upper:g}", "Correct the value or the range.", key
        )
    return Range(lower, upper)


def read_distribution(
    entry: Mapping[str, Any], key: str, value: float, limits: Range, scope: Scope
) -> Distribution:
    name = fields.choice(
        fields.table(entry, key, required=("distribution",))["distribution"],
        f"{key}.distribution",
        SHAPES,
        "distribution",
    )
    for setting in ("sd", "low", "high"):
        if (setting in entry) != (setting in SHAPES[name]):
            raise InputError(
                f"a {name} distribution takes {' and '.join(SHAPES[name])}",
                "Give just that.",
                f"{key}.{setting}",
            )
    settings = tuple(
        (scope.positive if s == "sd" else scope.number)(entry[s], f"{key}.{s}") for s in SHAPES[name]
    )
    if len(settings) == 2 and not (settings[0] <= value <= settings[1] and settings[0] < settings[1]):
        raise InputError(f"needs low < high with the value, {value:g}, between them", "Correct them.", key)
    if name in ("lognormal", "gamma") and not 1e-6 * settings[0] < value < 1e12 * settings[0]:
        raise InputError(
            f"a {name} distribution needs a value above 0, and an sd of like size", "Choose another.", key
        )
    if name == "beta" and not 1e-24 < settings[0] * settings[0] < value * (1 - value):
        raise InputError(
            "a beta distribution needs a value between 0 and 1, and sd² below value × (1 − value)",
            "Lower sd.",
            key,
        )
    distribution = Distribution(name, value, settings, limits)
    if distribution.spill() > _SPILL:
        cause = (
            f"the {name} distribution reaches outside the parameter's range, "
            f"{limits.lower:g} to {limits.upper:g}"
        )
        raise InputError(cause, "Narrow it, choose gamma or beta, or widen min and max.", key)
    return distribution


def read_samples(value: Any, problem: Problem, scope: Scope) -> Frozen[tuple[float, ...]]:
    """Joint samples, such as a fit's: a list of equal length for each parameter or initial value."""
    table = fields.table(
        fields.table(value, "uncertainty", ("samples",), ("samples",))["samples"],
        "uncertainty.samples",
        problem.ranges,
    )
    samples = {}
    for name, column in table.items():
        key, limits = f"uncertainty.samples.{name}", problem.ranges[name]
        if len(fields.items(column, key)) > SAMPLES:
            raise InputError(f"has more than the limit of {SAMPLES:,} samples", "Keep fewer.", key)
        samples[name] = tuple(scope.number(item, key) for item in column)
        for number, item in enumerate(samples[name], 1):
            if not limits.lower <= item <= limits.upper:
                cause = (
                    f"sample {number}, {item:g}, is outside the range {limits.lower:g} to {limits.upper:g}"
                )
                raise InputError(cause, "Correct it, or widen min and max.", key)
        if name in problem.distributions:
            raise InputError("has both samples and a distribution", "Keep one of them.", key)
    if len(set(map(len, samples.values()))) != 1:
        raise InputError(
            "needs the same number of samples for each name", "Check the lists.", "uncertainty.samples"
        )
    return Frozen(samples)
