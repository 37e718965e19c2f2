"""A figure of the sources beside its computed value, and the sections that list them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

PRINTED, COMPUTED, NOT_REPRODUCED, IMPROVED = "printed", "computed", "not reproduced", "improved on"


@dataclass(frozen=True)
class Figure:
    """`stated` is the source's value (`printed`, `not reproduced`) or an independent script's
    (`computed`).
    """

    what: str
    mark: str
    stated: float | str
    found: float | str
    within: float = 0.0

    @property
    def agrees(self) -> bool:
        if isinstance(self.stated, str) or isinstance(self.found, str):
            return self.stated == self.found
        return abs(self.found - self.stated) <= self.within


Figures = Iterator[Figure]
SECTIONS: dict[str, Callable[[], Figures]] = {}


def section(title: str) -> Callable[[Callable[[], Figures]], Callable[[], Figures]]:
    return lambda function: SECTIONS.setdefault(title, function)


def near(what: str, mark: str, stated: float, found: Any, share: float) -> Figure:
    return Figure(what, mark, stated, found, share * abs(stated))
