"""Simple and extended dominance, and incremental cost-effectiveness ratios."""

import itertools
from collections.abc import Sequence

from epiopt.results.frontier import Dominance


def rank(
    costs: Sequence[float], burdens: Sequence[float], noise: float = 0.0
) -> list[tuple[Dominance | None, float | None]]:
    """For each option, whether it is dominated, and its ICER if it is not.

    An option counts as above a line between two others only by more than `noise`, a share of its burden.
    """
    marks: list[Dominance | None] = [None] * len(costs)
    efficient: list[int] = []
    for new in sorted(range(len(costs)), key=lambda k: (costs[k], burdens[k])):
        if efficient and burdens[new] >= burdens[efficient[-1]]:
            marks[new] = "dominated"
            continue
        # Dropping one option lengthens the line to the one before, which may then fall as well.
        while len(efficient) > 1:
            first, middle = efficient[-2:]
            share = (costs[middle] - costs[first]) / (costs[new] - costs[first])
            if burdens[middle] - (burdens[first] + share * (burdens[new] - burdens[first])) <= (
                noise + 1e-14
            ) * abs(burdens[middle]):
                break
            marks[efficient.pop()] = "extended"
        efficient.append(new)
    ratios = {b: (costs[b] - costs[a]) / (burdens[a] - burdens[b]) for a, b in itertools.pairwise(efficient)}
    return [(mark, ratios.get(index)) for index, mark in enumerate(marks)]
