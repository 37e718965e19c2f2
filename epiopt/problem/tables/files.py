"""A file as grids of raw cells: one for each sheet of a workbook, or for each delimiter that a text
may use.
"""

import csv
import io
import re
from pathlib import Path

from epiopt.problem import limits
from epiopt.problem.errors import InputError
from epiopt.problem.tables.grid import CellBudget, Grid
from epiopt.problem.tables.workbooks import read_workbook
from epiopt.problem.text import decode, read_bytes

_DELIMITERS = ",;\t|"


def read_grids(path: Path) -> list[Grid]:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "is an old or password-protected workbook", "Save it as .xlsx or CSV.", source=str(path)
        )
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, str(path))
    return _delimited(decode(data, str(path)), str(path))


def _delimited(text: str, source: str) -> list[Grid]:
    declared = re.match(r'"?sep=([^"\n])"?[ ,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiters = declared[1] if declared else [d for d in _DELIMITERS if d in text] or ","
    CellBudget(source).spend(max(map(text.count, delimiters)) + text.count("\n"))
    grids = []
    for delimiter in delimiters:
        # An empty line is added, which only an open quote can swallow.
        lines = io.StringIO(text + "\n\n")
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "))
        except csv.Error:
            continue
        open_quote = len(rows) if rows[-1] else 0
        while rows and not rows[-1]:
            rows.pop()
        grids.append(Grid(CellBudget(source).filled(rows), delimiter, open_quote=open_quote))
    if not grids:
        raise InputError("cannot be read as CSV", "Look for a quote that is never closed.", source=source)
    return grids
