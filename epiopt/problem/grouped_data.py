"""Values for the members of groups, from tables."""

from collections.abc import Callable, Sequence
from typing import Any

from epiopt.problem.errors import InputError, shown, suggest
from epiopt.problem.groups.heads import Groups, Head, Members, member_label
from epiopt.problem.tables.labels import matcher
from epiopt.problem.tables.sheet import TIME_HEADERS, Sheet

Series = Callable[[int, Sequence[int]], dict[str, Any]]


def members_in(sheet: Sheet, column: int) -> list[str]:
    labels = sheet.labels(column)
    for row, label in enumerate(labels):
        with sheet.at(row, column):
            member_label(label, "")
    members: dict[str, str] = {}
    for label in labels:
        members.setdefault(label.casefold(), label)
    return list(members.values())


def grouped_values(
    sheet: Sheet, head: Head, groups: Groups, column_name: str, series: Series, least: float
) -> dict[str, Any]:
    """Nested tables by member. A row names its members; so may the headers, for the last group."""
    named = sheet.columns([column_name, "value"])
    is_wide = not named and len(head.groups) > 1 - bool(sheet.columns(TIME_HEADERS))
    by_row = head.groups[:-1] if is_wide else head.groups
    columns = _member_columns(sheet, head, len(by_row), is_wide)
    rows: dict[Members, list[int]] = {}
    labels = [sheet.labels(column) for column in columns]
    finders = [_finder(sheet, group, groups) for group in head.groups]
    for row in range(len(sheet)):
        members = tuple(
            find(texts[row], row, column)
            for find, texts, column in zip(finders, labels, columns, strict=False)
        )
        rows.setdefault(members, []).append(row)
    times = [column for column in sheet.columns(TIME_HEADERS).values() if column not in columns]
    if is_wide:
        places: dict[Members, int] = {}
        for other in sheet.others([*columns, *times]):
            if places.setdefault((finders[-1](sheet.header[other], None, other),), other) != other:
                raise sheet.error(None, other, "is a second column for its member", "Keep one.")
    else:
        places = {(): sheet.column(column_name, "value", but=columns)}
    found: dict[str, Any] = {}
    for members in head.members(groups):
        own, column = rows.get(members[: len(by_row)]), places.get(members[len(by_row) :])
        if own is None or column is None:
            missing = ", ".join(members[: len(by_row)] if own is None else members[-1:])
            raise InputError(
                f"has no {'row' if own is None else 'column'} for {shown(missing)}",
                "Add it.",
                source=sheet.source,
            )
        if times and len(rows) < len(sheet):
            value: Any = series(column, own)
        elif len(own) > 1:
            raise sheet.error(own[1], columns[0], f"repeats row {sheet.row_numbers[own[0]]}", "Keep one.")
        elif (value := sheet.numbers(column, own)[0]) < least:
            raise sheet.error(
                own[0],
                column,
                f"{value:g} is below {least:g}",
                "Correct it; or, if it is right, give the entry a lower 'min'.",
            )
        place = found
        for member in members[:-1]:
            place = place.setdefault(member, {})
        place[members[-1]] = value
    return found


def _member_columns(sheet: Sheet, head: Head, count: int, is_wide: bool) -> list[int]:
    """Columns headed by the key's own words for its groups or, in a matrix, the first ones."""
    found = (
        sheet.columns([*head.variables, *head.groups])
        if len(set(head.variables)) == len(head.variables)
        else {}
    )
    columns = [
        found.get(variable, found.get(group))
        for variable, group in zip(head.variables[:count], head.groups, strict=False)
    ]
    if None not in columns and len(set(columns)) == count:
        return [column for column in columns if column is not None]
    if is_wide or len(set(head.groups)) < len(head.groups):
        first = next(column for column in range(len(sheet.header)) if any(sheet.labels(column)))
        if first + count > len(sheet.header):
            hint = f"Give a column for each of: {', '.join(head.groups[:count])}."
            raise InputError("has too few columns", hint, f"row {sheet.header_row}", sheet.source)
        return list(range(first, first + count))
    return [sheet.column(group) for group in head.groups]


def _finder(sheet: Sheet, group: str, groups: Groups) -> Callable[[str, int | None, int], str]:
    match = matcher(groups[group])

    def find(text: str, row: int | None, column: int) -> str:
        member = match(text)
        if member is None:
            raise sheet.error(
                row, column, f"{shown(text)} is not a member of '{group}'", suggest(text, groups[group])
            )
        return member

    return find
