"""A table with named columns, whose errors name the cell."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import date, datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from epiopt.problem.errors import InputError, located, shown, suggest
from epiopt.problem.tables.dates import date_readings, elapsed
from epiopt.problem.tables.files import UNCALCULATED, Grid, Share, read_grids
from epiopt.problem.tables.numerals import customary_mark, decimal_marks, read_numeral, readings

TIME_HEADERS = ("time", "t", "date", "year", "month", "week", "day", "from", "start")
_GAPS = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?")
_HEADER_SEARCH = 40
_YEARS = (1800, 2300)


@lru_cache(maxsize=100_000, typed=True)
def folded(name: Any) -> str:
    """A header or label without what people vary freely: case, spacing, accents and a unit in brackets."""
    text = unicodedata.normalize("NFKD", re.sub(r"\s+\[.*\]$|\s*\(.*\)$", "", label(name))).casefold()
    # A dash between digits is part of an age band: 1-4 is not 14.
    return re.sub(r"[\s_%\u0300-\u036f]|(?<![0-9])-|-(?![0-9])", "", re.sub(r"\s*[-–]\s*", "-", text))


def label(cell: Any) -> str:
    return "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def matching(text: Any, names: Collection[str]) -> str | None:
    """The name that a header or label stands for."""
    if label(text) in names:
        return label(text)
    close = [name for name in names if folded(name) == folded(text)]
    exact = [name for name in close if name.casefold() == label(text).casefold()]
    return next((found[0] for found in (exact, close) if len(found) == 1), None)


def read_sheet(path: Path, expected: Iterable[str], sheet: str | None = None) -> "Sheet":
    """The table in a file. Its header is the row that holds most of the expected names."""
    grids, wanted = read_grids(path), {folded(name) for name in expected}
    if sheet is not None and grids and grids[0].sheet:
        names = [grid.sheet for grid in grids]
        grids = [grid for grid in grids if grid.sheet == matching(sheet, names)]
        if not grids:
            raise InputError(f"has no sheet {shown(sheet)}", suggest(sheet, names), source=str(path))
    options = [
        (_likeness(row, wanted), len(row) > 1, -order, -index, grid)
        for order, grid in enumerate(grids)
        for index, (_, row) in enumerate(grid.rows[:_HEADER_SEARCH])
    ]
    if not options:
        raise InputError("is empty", "Give a header row and at least one row of values.", source=str(path))
    *_, index, grid = max(options, key=lambda option: option[:4])
    return Sheet(str(path), grid, -index)


def _likeness(row: list[Any], wanted: set[str]) -> int:
    """How like a header a row is: each expected name counts for it, and each other number against."""
    numbers = sum(
        folded(cell) not in wanted and (isinstance(cell, int | float) or bool(readings(label(cell))))
        for cell in row[:200]
    )
    return len({folded(cell) for cell in row} & wanted) - min(numbers, 1)


class Sheet:
    def __init__(self, source: str, grid: Grid, header_index: int) -> None:
        self.source, self.grid = source, grid
        self._marks: dict[int, str | None] = {}
        self.header_row, header = grid.rows[header_index]
        self.header = [label(cell) for cell in header]
        body = [(number, row) for number, row in grid.rows[header_index + 1 :] if row != header]
        self.row_numbers = [number for number, _ in body]
        self.rows = [row + [None] * (len(header) - len(row)) for _, row in body]
        if not body:
            raise InputError(
                "has a header but no rows", "Add the values below it.", f"row {self.header_row}", source
            )
        for index, row in enumerate(self.rows):
            if len(row) > len(header):
                hint = "Name its column or remove it; a number with a comma in it needs quotes."
                raise self.error(index, len(row) - 1, f"{shown(row[-1])} stands beyond the last header", hint)

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int | None, column: int) -> str:
        """A cell as a spreadsheet names it. Row None is the header."""
        letters, rest = "", column + 1
        while rest:
            rest, digit = divmod(rest - 1, 26)
            letters = chr(ord("A") + digit) + letters
        number = self.header_row if row is None else self.row_numbers[row]
        sheet = f"sheet {shown(self.grid.sheet)}, " if self.grid.sheet else ""
        heading = (
            f", column {shown(self.header[column])}" if row is not None and column < len(self.header) else ""
        )
        return f"{sheet}cell {letters}{number} (row {number}{heading})"

    def error(self, row: int | None, column: int, cause: str, hint: str) -> InputError:
        return InputError(cause, hint, self.place(row, column), self.source)

    def at(self, row: int | None, column: int) -> AbstractContextManager[None]:
        return located(self.place(row, column), self.source)

    def columns(self, names: Collection[str]) -> dict[str, int]:
        """The column of each of these names that the table has."""
        names = dict.fromkeys(names)
        found: dict[str, int] = {}
        for column, heading in enumerate(self.header):
            name = matching(heading, names) if heading else None
            if name in found:
                raise self.error(
                    None, column, f"{shown(heading)} is a second column for '{name}'", "Keep one."
                )
            if name:
                found[name] = column
        return found

    def column(self, *names: str, but: Collection[int] = ()) -> int:
        """The column of the first of these names that the table has."""
        for name in names:
            if (column := self.columns([name]).get(name)) is not None and column not in but:
                return column
        hint = f"Its headers are: {', '.join(shown(heading) for heading in self.header[:12])}."
        raise InputError(f"has no column '{names[0]}'", hint, f"row {self.header_row}", self.source)

    def time_column(self, but: Collection[int] = ()) -> int:
        return self.column(*TIME_HEADERS, *(f"{name}s" for name in TIME_HEADERS[2:7]), but=but)

    def others(self, used: Collection[int]) -> Iterator[int]:
        """The other columns that hold numbers, and so cannot be mere notes or row labels."""
        for column, heading in enumerate(self.header):
            cells = [row[column] for row in self.rows if row[column] is not None]
            numeric = any(isinstance(cell, int | float) or readings(str(cell)) for cell in cells)
            if column not in used and numeric and (column or heading not in ("", "Unnamed: 0")):
                yield column

    def labels(self, column: int) -> list[str]:
        return [label(row[column]) for row in self.rows]

    def numbers(self, column: int, rows: Sequence[int] | None = None) -> list[float]:
        values = self.numbers_with_gaps(column, rows)
        for row, value in zip(rows or range(len(self)), values, strict=True):
            if value is None:
                raise self.error(row, column, "has no value", "Give a number.")
        return [value for value in values if value is not None]

    def numbers_with_gaps(self, column: int, rows: Sequence[int] | None = None) -> list[float | None]:
        if column not in self._marks:
            marks = decimal_marks(cell for row in self.rows if isinstance(cell := row[column], str))
            self._marks[column] = (
                next(iter(marks)) if len(marks) == 1 else None if marks else self._decimal_mark
            )
        return [self._number(row, column, self._marks[column]) for row in rows or range(len(self))]

    @cached_property
    def _decimal_mark(self) -> str | None:
        texts = [cell for row in self.rows for cell in row if isinstance(cell, str)]
        marks = decimal_marks(texts)
        return (
            next(iter(marks))
            if len(marks) == 1
            else None
            if marks
            else customary_mark(texts, self.grid.delimiter)
        )

    def _number(self, row: int, column: int, mark: str | None) -> float | None:
        cell = self.rows[row][column]
        if cell is None or (isinstance(cell, str) and cell.casefold() in _GAPS):
            return None
        if cell == UNCALCULATED:
            raise self.error(row, column, f"is {cell}", "Open the file in a spreadsheet program and save it.")
        in_percent = "%" in self.header[column] and not isinstance(cell, Share) and "%" not in str(cell)
        if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < math.inf:
            return float(cell) / (100 if in_percent else 1)
        try:
            return read_numeral(f"{cell}{'%' * in_percent}", mark)
        except InputError as error:
            raise self.error(row, column, error.cause, error.hint) from None

    def times(
        self, column: int, start: float, end: float, unit: str, calendar: date | None, first_is_start: bool
    ) -> list[float]:
        """A column of numbers, calendar years or dates, on the problem's time axis."""
        moments = self._dates(column)
        in_years = unit.strip().lower() in ("year", "years") or (
            not unit and folded(self.header[column]) == "year"
        )
        unit = "year" if in_years else unit
        if moments is None:
            values = self.numbers(column)
            years = _YEARS[0] <= min(values) and max(values) <= _YEARS[1] and min(values) > end
            if not (years and (in_years or folded(self.header[column]) == "year")):
                return values
            moments, extras = (
                [datetime(int(value), 1, 1) for value in values],
                [value % 1 * in_years for value in values],
            )
        else:
            extras = [0.0] * len(self)
        if calendar is None and in_years and _YEARS[0] <= start <= _YEARS[1]:
            calendar, start = date(int(start), 1, 1), float(int(start))
        if calendar is None and not first_is_start:
            raise self.error(
                0,
                column,
                "is a date, but the problem has no calendar",
                "Add calendar = 2025-01-01 under [time].",
            )
        with self.at(0, column):
            times = [
                elapsed(calendar or min(moments), when, unit) + extra
                for when, extra in zip(moments, extras, strict=True)
            ]
        return [start + time - (0 if calendar else min(times)) for time in times]

    def _dates(self, column: int) -> list[datetime] | None:
        cells = [row[column] for row in self.rows]
        options = [
            {"": cell.replace(tzinfo=None)} if isinstance(cell, datetime) else date_readings(str(cell))
            for cell in cells
        ]
        if not any(options):
            return None
        orders = {next(iter(found)) for found in options if len(found) == 1} - {""}
        moments = []
        for row, found in enumerate(options):
            if not found:
                raise self.error(
                    row, column, f"{shown(label(cells[row]))} is not a date", "Write it as 2025-03-01."
                )
            if len(orders) > 1 or (len(set(found.values())) > 1 and not orders):
                cause = f"{shown(cells[row])} is ambiguous: the day or the month could come first"
                raise self.error(row, column, cause, "Write dates as 2025-03-01.")
            moments.append(found.get(next(iter(orders), "")) or next(iter(found.values())))
        return moments

    def in_time_order(self, column: int, times: list[float], rows: Iterable[int]) -> list[int]:
        ordered = sorted(rows, key=times.__getitem__)
        for earlier, later in itertools.pairwise(ordered):
            if times[earlier] == times[later]:
                raise self.error(
                    later, column, f"repeats the time of row {self.row_numbers[earlier]}", "Keep one."
                )
        return ordered
