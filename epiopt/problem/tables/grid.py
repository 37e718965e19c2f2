"""Raw cells, trimmed and counted."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from epiopt.problem import limits
from epiopt.problem.errors import InputError

# Stands for a formula that no spreadsheet program has calculated yet.
UNCALCULATED = "a formula with no saved value"
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
# An apostrophe or ="..." is how text is kept from being read as a formula.
_GUARDED = re.compile(r'^="(.*)"$|^\'(.*?)\'?$')
# Neither a spreadsheet's error, such as #N/A, nor the # that heads row numbers, nor a name such as #1.
_COMMENT = re.compile(r"#(?![A-Z/]*[!?0]?!?$|\d)")


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[int, list[Any]]]  # the rows that hold anything, with their numbers
    delimiter: str = ""
    sheet: str = ""
    open_quote: int = 0  # the row of a quote that is never closed


class Share(float):
    """A number that its sheet shows as a percentage, so that a header's (%) does not apply again."""


@dataclass
class CellBudget:
    source: str
    spent: int = 0

    def spend(self, cells: int) -> None:
        self.spent += cells
        if self.spent > limits.TABLE_CELLS:
            cause = f"has more than the limit of {limits.TABLE_CELLS:,} cells"
            raise InputError(cause, "Split it, or copy the table alone to a new file.", source=self.source)

    def filled(self, rows: Iterable[list[Any]]) -> list[tuple[int, list[Any]]]:
        """The rows that are neither empty nor comments, with their numbers."""
        kept = []
        for number, raw in enumerate(rows, 1):
            self.spend(len(raw) or 1)
            row = [_trimmed(cell) if isinstance(cell, str) else cell for cell in raw]
            while row and row[-1] is None:
                row.pop()
            if row and row != ["#"] and not _COMMENT.match(str(row[0])):
                kept.append((number, row))
        return kept


def _trimmed(cell: str) -> str | None:
    text = (cell if cell.isascii() else cell.translate(_SPACES)).strip(" \t\n")
    return (_GUARDED.sub(r"\1\2", text) if text.startswith(("=", "'")) else text) or None
