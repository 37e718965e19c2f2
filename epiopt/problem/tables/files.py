"""A file as grids of raw cells: one for each sheet of a workbook, or for each delimiter that a text
may use.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epiopt.problem import limits
from epiopt.problem.errors import InputError
from epiopt.problem.text import decode, read_bytes

# Stands for a formula that no spreadsheet program has calculated yet.
UNCALCULATED = "a formula with no saved value"
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[int, list[Any]]]  # the rows that hold anything, with their numbers
    delimiter: str = ""
    sheet: str = ""


def read_grids(path: Path) -> list[Grid]:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "is an old or password-protected workbook", "Save it as .xlsx or CSV.", source=str(path)
        )
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, str(path))
    return _delimited(decode(data, str(path)), str(path))


def _delimited(text: str, source: str) -> list[Grid]:
    declared = re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    if sum(map(text.count, _DELIMITERS + "\n")) > 2 * limits.TABLE_CELLS:
        raise _too_large(source)
    grids = []
    for delimiter in declared[1] if declared else [d for d in _DELIMITERS if d in text] or ",":
        try:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
            grids.append(Grid(_filled(((reader.line_num, row) for row in reader), source), delimiter))
        except (csv.Error, ValueError) as error:
            if isinstance(error, InputError):
                raise
            continue
    if not grids:
        raise InputError("cannot be read as CSV", "Look for a quote that is never closed.", source=source)
    return grids


def _sheets(data: bytes, source: str) -> list[Grid]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(part.file_size for part in parts) > limits.UNPACKED_WORKBOOK_BYTES:
            cause = f"unpacks to more than the limit of {limits.UNPACKED_WORKBOOK_BYTES / 1e6:g} MB"
            raise InputError(cause, "Copy the table alone to a new file.", source=source)
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(data), True, data_only=saved) for saved in (True, False)
            ]
            return [
                Grid(_filled(_sheet_rows(values, formulas), source), sheet=values.title)
                for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True)
                if values.sheet_state == "visible"
            ]
    except InputError:
        raise
    # A damaged workbook can fail anywhere in the zip, XML and openpyxl layers, with any exception.
    except Exception:
        raise InputError(
            "is not a readable xlsx workbook", "Save it again as .xlsx or CSV.", source=source
        ) from None


def _sheet_rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    for sheet in (values, formulas):
        # Programs record a sheet's size wrongly often enough.
        sheet.reset_dimensions()
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (saved, typed) in enumerate(rows, 1):
        yield number, [_sheet_value(cell, formula) for cell, formula in zip(saved, typed, strict=True)]


def _sheet_value(cell: Any, formula: Any) -> Any:
    if cell.value is None and formula is not None and cell.data_type != "str":
        return UNCALCULATED
    if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
        return Share(cell.value)
    return cell.value


class Share(float):
    """A number that its sheet shows as a percentage, so that a header's (%) does not apply again."""


def _filled(rows: Iterator[tuple[int, list[Any]]], source: str) -> list[tuple[int, list[Any]]]:
    kept, cells = [], 0
    for number, row in rows:
        cells += len(row) + 1
        if cells > 2 * limits.TABLE_CELLS:
            raise _too_large(source)
        row = [_trimmed(cell) for cell in row]
        while row and row[-1] is None:
            row.pop()
        if row and not re.match(r"#(?![A-Z/]+[!?0]?!?$)", str(row[0])):
            kept.append((number, row))
    return kept


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # An apostrophe or ="..." is how text is kept from being read as a formula.
    text = re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.strip(" \t\n\xa0\u202f\u200b\ufeff"))
    return text or None


def _too_large(source: str) -> InputError:
    return InputError(f"has more than the limit of {limits.TABLE_CELLS:,} cells", "Split it.", source=source)
