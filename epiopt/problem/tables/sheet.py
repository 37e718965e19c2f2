"""A table with named columns, whose errors name the cell."""

import itertools
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from epiopt.problem.errors import InputError, located, shown, suggest
from epiopt.problem.tables.dates import date_readings, elapsed, numbered_date, unit_of
from epiopt.problem.tables.files import read_grids
from epiopt.problem.tables.grid import UNCALCULATED, CellBudget, Grid, Share
from epiopt.problem.tables.labels import folded, label, matcher
from epiopt.problem.tables.margins import adds_up, is_units, total_label
from epiopt.problem.tables.numerals import customary_mark, decimal_marks, read_numeral, readings

TIME_HEADERS = ("time", "t", "date", "year", "month", "week", "day", "from", "start")
NAME_HEADERS = ("name", "parameter", "parameters")
_GAPS = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?")
_HEADER_SEARCH = 40
_YEARS = (1800, 2300)


def read_sheet(path: Path, expected: Iterable[str], sheet: str | None = None) -> "Sheet":
    """The table in a file. Its header is the row that holds most of the expected names."""
    grids, wanted = read_grids(path), {folded(name) for name in expected}
    if sheet is not None and grids and grids[0].sheet:
        names = [grid.sheet for grid in grids]
        chosen = matcher(names)(sheet)
        grids = [grid for grid in grids if grid.sheet == chosen]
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
    if grid.open_quote:
        hint = "Close it, or remove it."
        raise InputError("has a quote that is never closed", hint, f"row {grid.open_quote}", str(path))
    return Sheet(str(path), grid, -index, wanted)


def _likeness(row: list[Any], wanted: set[str]) -> int:
    """How like a header a row is: each expected name counts for it, and each other number against."""
    numbers = sum(
        folded(cell) not in wanted and (isinstance(cell, int | float) or bool(readings(label(cell))))
        for cell in row[:200]
    )
    return len({folded(cell) for cell in row} & wanted) - min(numbers, 1)


class Sheet:
    def __init__(self, source: str, grid: Grid, header_index: int, names: Collection[str] = ()) -> None:
        """`names` are folded labels that stand for data, even if one of them is 'total'."""
        self.source, self.grid = source, grid
        self._marks: dict[int, str | None] = {}
        self.header_row, header = grid.rows[header_index]
        self.header = [label(cell) for cell in header]
        body = [(number, row) for number, row in grid.rows[header_index + 1 :] if row != header]
        if body and len(body[0][1]) <= len(header) and is_units(body[0][1]):
            for column, unit in enumerate(body.pop(0)[1]):
                self.header[column] += (
                    f" {unit}" if unit not in (None, *_GAPS) and self.header[column] else ""
                )
        CellBudget(source).spend(len(header) * len(body))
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
        self._drop_total(names)

    def _drop_total(self, names: Collection[str]) -> None:
        """A total above or below the data would otherwise pass for one more district or year."""
        for row in (len(self) - 1, 0) if len(self) > 1 else ():
            column = total_label(self.rows[row])
            if column is None or folded(self.rows[row][column]) in names:
                continue
            if not adds_up(self.rows[row], self.rows[:row] + self.rows[row + 1 :]):
                cause = f"{shown(self.rows[row][column])} is not the sum of the other rows"
                raise self.error(row, column, cause, "Remove the row, or rename it if it is data.")
            del self.rows[row], self.row_numbers[row]
            return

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
        match = matcher(names)
        found: dict[str, int] = {}
        for column, heading in enumerate(self.header):
            name = match(heading) if heading else None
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
        passed = {*used, 0} if self.header[0] in ("", "#", "Unnamed: 0") else set(used)
        for column in range(len(self.header)):
            cells = (row[column] for row in self.rows)
            if column not in passed and any(isinstance(c, int | float) or readings(label(c)) for c in cells):
                yield column

    def labels(self, column: int) -> list[str]:
        return [label(row[column]) for row in self.rows]

    def numbers(self, column: int, rows: Sequence[int] | None = None) -> list[float]:
        values = self.numbers_with_gaps(column, rows)
        for row, value in zip(rows or range(len(self)), values, strict=True):
            if value is None:
                raise self.error(row, column, "has no value", "Give a number.")
        return [value for value in values if value is not None]

    def counts(self, column: int) -> list[float]:
        """Numbers that should be whole, so that 1,200 can only be twelve hundred."""
        options = [readings(text) for text in self.labels(column)]
        marks = [m for m in ".," if all(m in found and found[m].is_integer() for found in options)]
        if len(marks) == 1:
            self._marks[column] = marks[0]
        return self.numbers(column)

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

    def _in_percent(self, row: int, column: int) -> bool:
        """A column's header may say so or, in a list of names and values, the row's name or unit."""
        if folded(self.header[column]) == "value":
            notes = (label(self.rows[row][other]) for other in self._naming_columns)
            if any(note == "%" or note.endswith(("(%)", "[%]", " %")) for note in notes):
                return True
        return "%" in self.header[column]

    @cached_property
    def _naming_columns(self) -> list[int]:
        return [k for k, text in enumerate(self.header) if folded(text) in (*NAME_HEADERS, "unit", "units")]

    def _number(self, row: int, column: int, mark: str | None) -> float | None:
        cell = self.rows[row][column]
        if cell is None or (isinstance(cell, str) and cell.casefold() in _GAPS):
            return None
        if cell == UNCALCULATED:
            raise self.error(row, column, f"is {cell}", "Open the file in a spreadsheet program and save it.")
        in_percent = self._in_percent(row, column) and not isinstance(cell, Share) and "%" not in str(cell)
        if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) <= sys.float_info.max:
            return float(cell) / (100 if in_percent else 1)
        try:
            return read_numeral(f"{cell}{'%' * in_percent}", mark)
        except InputError as error:
            raise self.error(row, column, error.cause, error.hint) from None

    def times(
        self, column: int, start: float, end: float, unit: str, calendar: date | None, first_is_start: bool
    ) -> list[float]:
        """A column of numbers, calendar years or dates, on the problem's time axis."""
        moments = self._dates(column) or self._numbered_dates(column, end)
        in_years = unit.strip().lower() in ("year", "years") or (
            not unit and folded(self.header[column]) == "year"
        )
        unit = "year" if in_years else unit
        if moments is None:
            values = self.numbers(column)
            years = _YEARS[0] <= min(values) and max(values) <= _YEARS[1] and min(values) > end
            if not (years and (in_years or folded(self.header[column]) == "year")):
                self._require_unit(column, unit)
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

    def _require_unit(self, column: int, unit: str) -> None:
        given, wanted = unit_of(self.header[column]), unit_of(unit)
        if given and wanted and given != wanted:
            cause = f"counts time in {given}s, but the problem counts it in {wanted}s"
            raise self.error(None, column, cause, f"Give {wanted}s or dates, and change the header.")

    def _numbered_dates(self, column: int, end: float) -> list[datetime] | None:
        """Dates that lost their format: under the header 'date', and too late to be plain times."""
        if folded(self.header[column]) != "date":
            return None
        moments = [numbered_date(value) if value > end else None for value in self.numbers(column)]
        return [moment for moment in moments if moment] if all(moments) else None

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
