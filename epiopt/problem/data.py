"""Parameters and series that come from tables."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from epiopt.problem import distributions, fields
from epiopt.problem.entries import LABELS, read_calendar
from epiopt.problem.errors import InputError, shown, suggest
from epiopt.problem.grouped_data import grouped_values, members_in
from epiopt.problem.groups.heads import (
    Groups,
    Head,
    check_sizes,
    member_name,
    read_groups,
    read_head,
    split_key,
)
from epiopt.problem.model import Problem
from epiopt.problem.tables.labels import matcher
from epiopt.problem.tables.sheet import NAME_HEADERS, TIME_HEADERS, Sheet, read_sheet


def inline_tables(document: dict[str, Any], folder: Path) -> None:
    """Replace each reference to a file by the values in it, so that the document stands alone."""
    for name, entry in _file_entries(document, "groups"):
        key = f"groups.{name}"
        column = fields.text(fields.table(entry, key, ("file", "column", "sheet")).get("column", name), key)
        sheet = _open(entry, key, folder, [column])
        document["groups"][name] = members_in(sheet, sheet.column(column))
    groups = read_groups(document)
    check_sizes(document, groups)
    for table in ("parameters", "states"):
        for name, entry in _file_entries(document, table):
            head = read_head(name, groups) or Head(split_key(name)[0], (), ())
            if groups or "[" not in name:
                document[table][name] = _from_file(head, entry, f"{table}.{name}", document, folder, groups)
    uncertainty = document.get("uncertainty")
    if isinstance(uncertainty, dict) and isinstance(uncertainty.get("samples"), str):
        uncertainty["samples"] = _samples(folder / uncertainty["samples"], document, groups)


def _file_entries(document: Mapping[str, Any], table: str) -> list[tuple[str, dict[str, Any]]]:
    entries = fields.table(document.get(table, {}), table)
    return [(name, entry) for name, entry in entries.items() if isinstance(entry, dict) and "file" in entry]


def _open(entry: Mapping[str, Any], key: str, folder: Path, expected: list[str]) -> Sheet:
    tab = fields.text(entry["sheet"], f"{key}.sheet") if "sheet" in entry else None
    return read_sheet(folder / fields.text(entry["file"], f"{key}.file"), expected, tab)


def _samples(path: Path, document: Mapping[str, Any], groups: Groups) -> dict[str, list[float]]:
    heads = [read_head(key, groups) for table in ("parameters", "states") for key in document.get(table, {})]
    names = [member_name(head.family, members) for head in heads if head for members in head.members(groups)]
    sheet = read_sheet(path, names)
    columns = sheet.columns(names)
    for column in sheet.others(columns.values()):
        raise sheet.error(
            None,
            column,
            f"{shown(sheet.header[column])} is not a parameter or a state",
            suggest(sheet.header[column], names),
        )
    return {name: sheet.numbers(column) for name, column in columns.items()}


def _from_file(
    head: Head, entry: dict[str, Any], key: str, document: Mapping[str, Any], folder: Path, groups: Groups
) -> dict[str, Any]:
    fields.table(entry, key, ("file", "column", "sheet", "interpolation", *LABELS, *distributions.KEYS))
    column = fields.text(entry.get("column", head.family), f"{key}.column")
    kept = {label: value for label, value in entry.items() if label not in ("file", "column", "sheet")}
    if head.groups:
        sheet = _open(
            entry, key, folder, [column, "value", *head.groups, *head.variables, *groups[head.groups[-1]]]
        )
        shape = {"interpolation": kept.pop("interpolation")} if "interpolation" in kept else {}
        least = entry.get("min", 0)

        def series(place: int, rows: Sequence[int]) -> dict[str, Any]:
            return {**_series(sheet, place, document, rows), **shape}

        return {
            **kept,
            "value": grouped_values(
                sheet, head, groups, column, series, least if isinstance(least, int | float) else -math.inf
            ),
        }
    sheet = _open(entry, key, folder, [column, "value", *TIME_HEADERS, *NAME_HEADERS])
    if sheet.columns(NAME_HEADERS):
        labels = sheet.labels(sheet.column(*NAME_HEADERS))
        match = matcher([column])
        rows = [row for row, label in enumerate(labels) if match(label)]
        rows = [row for row in rows if labels[row] == column] or rows
        if len(rows) != 1:
            cause = f"has {len(rows) or 'no'} rows for '{column}'"
            raise InputError(cause, "Keep one." if rows else suggest(column, labels), source=sheet.source)
        return {**kept, "value": sheet.numbers(sheet.column("value"), rows)[0]}
    return {**kept, **_series(sheet, sheet.column(column, "value"), document)}


def _series(
    sheet: Sheet, column: int, document: Mapping[str, Any], among: Sequence[int] | None = None
) -> dict[str, Any]:
    time = fields.table(document.get("time", {}), "time")
    start, end = time.get("start", 0), time.get("end")
    if not isinstance(start, int | float):
        raise InputError(
            "must be a plain number when a series comes from a table", "Give its value.", "time.start"
        )
    end = end if isinstance(end, int | float) else start + 1000
    when = sheet.time_column(but=[column])
    times = sheet.times(when, start, end, str(time.get("unit", "")), read_calendar(time), first_is_start=True)
    given = dict(zip(among or range(len(sheet)), sheet.numbers_with_gaps(column, among), strict=True))
    rows = sheet.in_time_order(when, times, (row for row, value in given.items() if value is not None))
    if not rows:
        raise sheet.error(None, column, "has no values below it", "Fill the column.")
    return {"times": [times[row] for row in rows], "values": [given[row] for row in rows]}


def read_parameters(path: Path, problem: Problem) -> dict[str, Any]:
    """Overrides from a table: rows of name and value, or columns that are series, or one row of values."""
    names = [*problem.parameters, *problem.series, *problem.states]
    sheet = read_sheet(path, [*names, "value", *TIME_HEADERS, *NAME_HEADERS])
    match = matcher(names)

    def known(text: str, row: int | None, column: int, seen: Mapping[str, Any]) -> str:
        name = match(text)
        if name is None:
            raise sheet.error(
                row, column, f"{shown(text)} is not a parameter or a state", suggest(text, names)
            )
        if name in seen:
            raise sheet.error(row, column, f"'{name}' is given twice", "Keep one.")
        return name

    found: dict[str, Any] = {}
    if sheet.columns(NAME_HEADERS) or not sheet.columns(names):
        column = sheet.column(*NAME_HEADERS)
        labels = sheet.labels(column)
        for row, value in enumerate(sheet.numbers(sheet.column("value"))):
            found[known(labels[row], row, column, found)] = value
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
