"""A sheet of an Excel workbook, as text."""

import csv
import datetime
import io
import itertools
import warnings
from pathlib import Path
from typing import IO, Any, NamedTuple

from torchhawkes.data.readers.dialect import Column, plain
from torchhawkes.data.readers.text.cells import SAMPLE_ROWS

MAX_CELLS = 50_000_000


class Sheet(NamedTuple):
    """The one of this name, or else the only one that has this column."""

    name: str | None
    column: Column


def as_text(path: Path, file: IO[bytes], sheet: Sheet) -> bytes:
    """Row for row, so that a line's number is its row's. Formulas give their saved values."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {own.title: own for own in book.worksheets}
        for own in sheets.values():
            own.reset_dimensions()  # which a file may state wrongly
        used = [name for name, own in sheets.items() if any(map(any, own.values))]
        likely = [name for name in used if _has_column(sheets[name], sheet.column)] or used
        name = likely[0] if sheet.name is None and len(likely) == 1 else str(sheet.name)
        rows, cells = [], 0
        for row in sheets[name].values if name in used else ():
            rows.append([_cell_as_text(cell) for cell in row])
            if (cells := max(cells, len(row))) * len(rows) > MAX_CELLS:
                break
    except Exception as error:  # a damaged workbook fails in any of its parsers
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again.") from None
    if cells * len(rows) > MAX_CELLS:
        raise ValueError(f"{path} is past the limit of {MAX_CELLS:,} cells. Save it as CSV.")
    if used and name not in used:
        raise ValueError(f"{path} has the sheets {used}. Name one with sheet={used[0]!r}.")
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(row + [""] * (cells - len(row)) for row in rows)
    return text.getvalue().encode()


def _has_column(sheet: Any, column: Column) -> bool:
    cells = (cell for row in itertools.islice(sheet.values, SAMPLE_ROWS) for cell in row)
    return any(isinstance(cell, str) and plain(cell) == plain(str(column)) for cell in cells)


def _cell_as_text(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else str(cell).replace("\n", " ").replace("\r", " ")
