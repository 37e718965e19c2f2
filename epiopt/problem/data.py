"""Parameters and series that come from tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epiopt.problem import fields
from epiopt.problem.entries import LABELS, read_calendar
from epiopt.problem.errors import InputError, shown, suggest
from epiopt.problem.model import Problem
from epiopt.problem.tables.sheet import TIME_HEADERS, Sheet, matching, read_sheet

_NAME_HEADERS = ("name", "parameter", "parameters")


def inline_tables(document: dict[str, Any], folder: Path) -> None:
    """Replace each reference to a file by the values in it, so that the document stands alone."""
    for table in ("parameters", "states"):
        entries = document.get(table)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if isinstance(entry, dict) and "file" in entry:
                entries[name] = _from_file(name, entry, f"{table}.{name}", document, folder)


def _from_file(
    name: str, entry: dict[str, Any], key: str, document: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    fields.table(entry, key, ("file", "column", "sheet", "interpolation", *LABELS))
    column = fields.text(entry.get("column", name), f"{key}.column")
    tab = fields.text(entry["sheet"], f"{key}.sheet") if "sheet" in entry else None
    sheet = read_sheet(
        folder / fields.text(entry["file"], f"{key}.file"),
        [column, "value", *TIME_HEADERS, *_NAME_HEADERS],
        tab,
    )
    kept = {label: entry[label] for label in (*LABELS, "interpolation") if label in entry}
    if sheet.columns(_NAME_HEADERS):
        labels = sheet.labels(sheet.column(*_NAME_HEADERS))
        rows = [row for row, label in enumerate(labels) if matching(label, [column])]
        rows = [row for row in rows if labels[row] == column] or rows
        if len(rows) != 1:
            cause = f"has {len(rows) or 'no'} rows for '{column}'"
            raise InputError(cause, "Keep one." if rows else suggest(column, labels), source=sheet.source)
        return {**kept, "value": sheet.numbers(sheet.column("value"), rows)[0]}
    return {**kept, **_series(sheet, sheet.column(column, "value"), document)}


def _series(sheet: Sheet, column: int, document: Mapping[str, Any]) -> dict[str, Any]:
    time = fields.table(document.get("time", {}), "time")
    start, end = time.get("start", 0), time.get("end")
    if not isinstance(start, int | float):
        raise InputError(
            "must be a plain number when a series comes from a table", "Give its value.", "time.start"
        )
    end = end if isinstance(end, int | float) else start + 1000
    when = sheet.time_column(but=[column])
    times = sheet.times(when, start, end, str(time.get("unit", "")), read_calendar(time), first_is_start=True)
    values = sheet.numbers_with_gaps(column)
    rows = sheet.in_time_order(when, times, (row for row, value in enumerate(values) if value is not None))
    if not rows:
        raise sheet.error(None, column, "has no values below it", "Fill the column.")
    return {"times": [times[row] for row in rows], "values": [values[row] for row in rows]}


def read_parameters(path: Path, problem: Problem) -> dict[str, Any]:
    """Overrides from a table: rows of name and value, or columns that are series, or one row of values."""
    names = [*problem.parameters, *problem.series, *problem.states]
    sheet = read_sheet(path, [*names, "value", *TIME_HEADERS, *_NAME_HEADERS])

    def known(text: str, row: int | None, column: int, seen: Mapping[str, Any]) -> str:
        name = matching(text, names)
        if name is None:
            raise sheet.error(
                row, column, f"{shown(text)} is not a parameter or a state", suggest(text, names)
            )
        if name in seen:
            raise sheet.error(row, column, f"'{name}' is given twice", "Keep one.")
        return name

    found: dict[str, Any] = {}
    if sheet.columns(_NAME_HEADERS) or not sheet.columns(names):
        column = sheet.column(*_NAME_HEADERS)
        for row, value in enumerate(sheet.numbers(sheet.column("value"))):
            found[known(sheet.labels(column)[row], row, column, found)] = value
        return found
    one_row = len(sheet) == 1 and not sheet.columns(TIME_HEADERS)
    given = sheet.columns(names).values()
    for column in sorted({*given, *sheet.others([] if one_row else [sheet.time_column(but=given)])}):
        name = known(sheet.header[column], None, column, found)
        kind = {"interpolation": problem.series[name].interpolation} if name in problem.series else {}
        found[name] = (
            sheet.numbers(column)[0] if one_row else {**_series(sheet, column, problem.document), **kind}
        )
    return found
