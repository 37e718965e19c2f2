"""A plan as tables that a person can read."""

from collections.abc import Mapping

import numpy as np

from epiopt.dynamics.plan import sample
from epiopt.problem.model import Series
from epiopt.results.record import Table, formatted, formatted_time

_MOST_ROWS = 60
_SAMPLED_ROWS = 20
_ARC_WORDS = {
    "lower": "at its least",
    "upper": "at its most",
    "singular": "in between (singular)",
    "interior": "in between",
    "constraint": "keeping to a constraint",
}


def schedule_table(plan: Mapping[str, Series], end: float, unit: str) -> Table:
    times = np.unique(np.concatenate([series.times for series in plan.values()]))
    times = times[times < end]
    stepped = all(series.interpolation == "step" for series in plan.values())
    sizes = [max(map(abs, series.values)) for series in plan.values()]

    def levels(at: float) -> list[float]:
        values = [float(sample(series, np.array([at]))[0]) for series in plan.values()]
        return [_rounded(value, size) for value, size in zip(values, sizes, strict=True)]

    if stepped and len(times) <= _MOST_ROWS:
        spans = zip(times, [*times[1:], end], strict=True)
        rows = [[formatted_time(first), formatted_time(last), *levels(first)] for first, last in spans]
        return Table("Schedule", [f"from {unit}".strip(), "to", *plan], rows)
    rows = [[formatted_time(at), *levels(at)] for at in np.linspace(times[0], end, _SAMPLED_ROWS + 1)]
    return Table(
        "Schedule",
        [unit or "time", *plan],
        rows,
        "Levels at these times; plan.csv and the JSON hold the whole plan.",
    )


def arc_table(
    plan: Mapping[str, Series], arcs: Mapping[str, list[tuple[str, float, float]]], unit: str
) -> Table:
    rows = []
    for name, stretches in arcs.items():
        for kind, first, last in stretches[:_MOST_ROWS]:
            values = sample(plan[name], np.linspace(first, last, 101)[1:-1])
            size = max(map(abs, plan[name].values))
            level = " to ".join(
                dict.fromkeys(formatted(_rounded(v, size)) for v in (values.min(), values.max()))
            )
            rows.append([name, formatted_time(first), formatted_time(last), _ARC_WORDS[kind], level])
    return Table("Phases", ["control", f"from {unit}".strip(), "to", "runs", "level"], rows)


def _rounded(value: float, size: float) -> float:
    """To four digits of the control's largest level."""
    return round(float(value), 4 - int(np.ceil(np.log10(size)))) if size else 0.0
