"""The search over a free end time or campaign interval.

Within one *cell* of such a time, events keep their order, so one smooth programme covers it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from epiopt.dynamics.ledger import ledger_for
from epiopt.dynamics.system import System
from epiopt.problem.model import Range
from epiopt.transcriptions.mesh import SHORTEST, Dial, stationary_events

_FIRST_LOOKS = 9


def widest_dials(system: System) -> tuple[Dial, ...]:
    problem, end = system.problem, system.problem.time.end
    intervals = {name: campaign.interval for name, campaign in problem.campaigns.items() if campaign.interval}
    earliest = (
        max(end.lower, problem.time.start + 1e3 * SHORTEST * problem.time.span) if end.free else end.lower
    )
    return (
        Dial("end", (end.lower + end.upper) / 2, earliest, end.upper),
        *(Dial("interval", (r.lower + r.upper) / 2, r.lower, r.upper, name) for name, r in intervals.items()),
        *_crests(system),
    )


def _crests(system: System) -> Iterator[Dial]:
    """A peak that the problem pushes up has no upper bound to stand for it, so its time is chosen."""
    problem, ledger = system.problem, ledger_for(system, system.problem.time.end.upper)
    peaks = [(k, measure) for k, measure in enumerate(ledger.measures) if measure.kind == "peak"]
    slopes = (
        ledger.function(np.ones(len(ledger.measures)), system.stated)[4].full() if peaks else np.zeros((0, 0))
    )
    for index, measure in peaks:
        pushes = [slopes[0, index] * (problem.objective.sign if problem.objective else 0)]
        pushes += [
            {"<=": s, ">=": -s, "==": -abs(s)}[r.relation]
            for r, s in zip(ledger.rules, slopes[1:, index], strict=True)
        ]
        if min(pushes) < 0:
            last = min(measure.last, problem.time.end.upper)
            yield Dial(
                "crest", (measure.first + last) / 2, measure.first, last, (measure.index, measure.first)
            )


def best_cell(system: System, merit: Callable[[tuple[Dial, ...]], float]) -> tuple[Dial, ...]:
    """Dials confined to the cell of least merit, found one dial at a time."""
    whole = widest_dials(system)
    dials = list(whole)
    for index in range(len(dials)):
        options = _cells(system, whole[index], dials)
        dials[index] = options[len(options) // 2]
    free = [index for index, dial in enumerate(whole) if dial.lower < dial.upper]
    for index in free * min(len(free), 2):
        options = _cells(system, whole[index], dials)
        if len(options) > 1:
            trials = [(*dials[:index], option, *dials[index + 1 :]) for option in options]
            dials[index] = options[_least(lambda k, trials=trials: merit(trials[k]), len(options))]  # type: ignore[misc]
    return tuple(dials)


def _least(merit: Callable[[int], float], count: int) -> int:
    """Look at a spread of places, then close in on the best until both its neighbours are known."""
    merits: dict[int, float] = {}
    wanted = set(np.linspace(0, count - 1, min(count, _FIRST_LOOKS)).round().astype(int).tolist())
    while wanted:
        merits |= {place: merit(place) for place in sorted(wanted)}
        known = sorted(merits)
        best = min(known, key=lambda place: (merits[place], place if np.isfinite(merits[place]) else -place))
        neighbours = known[max(known.index(best) - 1, 0) : known.index(best) + 2]
        wanted = {(best + other) // 2 for other in neighbours} - set(known)
    return best


def _cells(system: System, dial: Dial, others: list[Dial]) -> list[Dial]:
    if dial.lower == dial.upper:
        return [dial]
    time, events = system.problem.time, stationary_events(system)
    span, margin = Range(dial.lower, dial.upper), SHORTEST * time.span
    if dial.kind == "end":
        edges = events[1:-1]
    elif dial.kind == "crest":
        # A few cells, even with no events, give the search several places to start.
        edges = events if time.step else np.union1d(events, np.linspace(span.lower, span.upper, 6))
        if time.step:
            return [
                replace(dial, value=t, lower=t, upper=t)
                for t in edges[(edges >= span.lower) & (edges <= span.upper)].tolist()
            ]
    else:
        first = system.problem.campaigns[dial.subject].dates[0]
        gaps = np.append(events[events < others[0].value], others[0].value) - first
        counts = [np.arange(max(np.floor(g / span.upper), 1), np.ceil(g / span.lower) + 1) for g in gaps]
        edges = np.sort(np.concatenate([g / k for g, k in zip(gaps, counts, strict=True)]))
    edges = edges[np.diff(edges, prepend=-np.inf) > 8 * margin]
    inner = edges[(edges > span.lower + 4 * margin) & (edges < span.upper - 4 * margin)].tolist()
    on_edge = [bool(np.any(np.abs(edges - bound) <= 4 * margin)) for bound in (span.lower, span.upper)]
    tops = [top - margin * (dial.kind == "crest") for top in (*inner, span.upper)]
    lows = [span.lower + margin * on_edge[0], *(edge + margin for edge in inner)]
    cells = [replace(dial, value=(a + b) / 2, lower=a, upper=b) for a, b in zip(lows, tops, strict=True)]
    # On an edge itself two events coincide, which no cell allows; the user's own bounds get a cell each.
    points = [replace(dial, value=bound, lower=bound, upper=bound) for bound in (span.lower, span.upper)]
    return [*points[:1] * on_edge[0], *cells, *points[1:] * (on_edge[1] and dial.kind != "end")]
