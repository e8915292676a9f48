"""The sheets of an .xlsx workbook, as tab-separated text whose lines are the sheet's rows."""

import csv
import io
import re
import zipfile
import zlib
from datetime import date, datetime, time

from ..errors import InputError

_MOST_UNPACKED_BYTES, _MOST_CELLS = 2**28, 10**7
_CELL = re.compile(rb"""c\s[^<>]{0,200}?\br\s*=\s*["']([A-Za-z]{1,4})(\d{1,9})["'][^<>]{0,200}(?<!/)>""")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheets_of(archive: zipfile.ZipFile, data: bytes) -> dict[str, str]:
    """Those that hold anything, by name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(archive)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            rows = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"the workbook cannot be read ({error!s:.100}). Save it again, or as CSV.") from None
    sheets = {}
    for name, cells in rows.items():
        writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
        timed = {column for row in cells for column, cell in enumerate(row) if isinstance(cell, datetime)}
        writer.writerows([_as_text(cell, column in timed) for column, cell in enumerate(row)] for row in cells)
        if cells:
            sheets[name] = text.getvalue()
    return sheets


def _check_size(archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full grid, so one cell in its far corner would take gigabytes."""
    too_large = InputError(f"the workbook spans over {_MOST_CELLS:,} cells, or is too large. Save its table as CSV.")
    if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise too_large
    cells = 0
    for member in archive.infolist():
        columns = rows = 0
        for found in _CELL.finditer(archive.read(member)):
            column = sum((letter - 64) * 26**power for power, letter in enumerate(found[1].upper()[::-1]))
            columns, rows = max(columns, column), max(rows, int(found[2]))
        cells += columns * rows
    if cells > _MOST_CELLS:
        raise too_large


def _as_text(cell: object, among_times: bool) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # a station's number is stored as one
    if isinstance(cell, date | time):
        return cell.isoformat() + "T00:00:00" * (among_times and type(cell) is date)  # midnight comes as a day
    return re.sub("[\r\n]+", " ", str(cell))
