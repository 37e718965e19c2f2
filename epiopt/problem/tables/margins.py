"""Rows that belong to a table's layout and not to its data: units and totals."""

import math
import re
from collections.abc import Sequence
from typing import Any

from epiopt.problem.tables.labels import folded, label
from epiopt.problem.tables.numerals import readings

# English, Portuguese and Spanish, folded.
_TOTALS = ("total", "totals", "totais", "totales", "grandtotal", "totalgeral", "totalgeneral", "sum", "soma")
# Rows that are rounded for display add up only roughly.
_ROUNDING = 0.01


def is_units(row: Sequence[Any]) -> bool:
    """Whether a row holds only what stands under headers, such as (years), % or a dash for no unit."""
    return all(
        cell is None or (re.fullmatch(r"[%–-]|\(.*\)|\[.*\]", label(cell)) and not readings(label(cell)))
        for cell in row
    )


def total_label(row: Sequence[Any]) -> int | None:
    """The column of the word that marks a row as a total."""
    column, cell = next(((k, cell) for k, cell in enumerate(row) if cell is not None), (0, None))
    is_word = isinstance(cell, str) and cell[:1].isalpha()
    return column if is_word and folded(cell).rstrip(":") in _TOTALS else None


def adds_up(total: Sequence[Any], rows: Sequence[Sequence[Any]]) -> bool:
    """Whether a row holds no numbers, or some column's sum."""
    stated = [
        (column, mark, value) for column, cell in enumerate(total) for mark, value in _values(cell).items()
    ]
    return not stated or any(
        math.isclose(value, sum(_values(row[column]).get(mark, 0) for row in rows), rel_tol=_ROUNDING)
        for column, mark, value in stated
    )


def _values(cell: Any) -> dict[str, float]:
    return dict.fromkeys(".,", cell) if isinstance(cell, float) else readings(label(cell))
