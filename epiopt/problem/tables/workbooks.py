"""The raw cells of an xlsx workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from epiopt.problem import limits
from epiopt.problem.errors import InputError
from epiopt.problem.tables.grid import UNCALCULATED, CellBudget, Grid, Share

# What the zip, XML and openpyxl layers raise for a damaged file; they have no common error.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError),
)


def read_workbook(data: bytes, source: str) -> list[Grid]:
    """One grid for each visible sheet."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _grids(_unpacked(data, source), source)
    except InputError:
        raise
    except _DAMAGE:
        hint = "Save it again as .xlsx or CSV."
        raise InputError("is not a readable xlsx workbook", hint, source=source) from None


def _unpacked(data: bytes, source: str) -> bytes:
    """The archive without compression, so that no part can be larger than it claims."""
    plain, budget = io.BytesIO(), CellBudget(source)
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(plain, "w") as copy:
        if sum(part.file_size for part in packed.infolist()) > limits.UNPACKED_WORKBOOK_BYTES:
            cause = f"unpacks to more than the limit of {limits.UNPACKED_WORKBOOK_BYTES / 1e6:g} MB"
            raise InputError(cause, "Copy the table alone to a new file.", source=source)
        for part in packed.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("xlsx allows only deflate")
            with packed.open(part) as file:
                content = file.read(part.file_size + 1)
            # Counting tags is far quicker than parsing them.
            if "worksheets/" in part.filename:
                budget.spend(content.count(b"<c ") + content.count(b"<c>"))
            copy.writestr(part.filename, content)
    return plain.getvalue()


def _grids(data: bytes, source: str) -> list[Grid]:
    import openpyxl

    saved, typed = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    budget = CellBudget(source)
    return [
        Grid(budget.filled(_rows(values, formulas)), sheet=values.title)
        for values, formulas in zip(saved.worksheets, typed.worksheets, strict=True)
        if values.sheet_state == "visible"
    ]


def _rows(values: Any, formulas: Any) -> Iterator[list[Any]]:
    for sheet in (values, formulas):
        # Programs record a sheet's size wrongly often enough.
        sheet.reset_dimensions()
    for saved, typed in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield list(map(_value, saved, typed))


def _value(cell: Any, formula: Any) -> Any:
    if cell.value is None:
        return UNCALCULATED if formula is not None and cell.data_type != "str" else None
    # A % in quotes or after a backslash is only shown: the number is not scaled.
    if type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Share(cell.value)
    return cell.value
