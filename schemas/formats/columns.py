"""Tables as spreadsheets and people save them: five delimiters, title rows, a row of units, and joined files."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ..errors import InputError

_MOST_TITLE_LINES, _LONGEST_HEADER = 200, 10_000
_COMMENT = "#", "!"
_MARKS = {"[°º]": " deg ", "″|”|\"|''": " arcsec ", "['\u2032\u2019]": " arcmin ", "²": "2", "\u03c3": " sigma "}
_DATA = re.compile(r"\d[:,]\d|\d\.\d\d|\d{5}")  # no header has these
_UNIT = re.compile(r"[\[(]?([a-z°\"'″/*^2: -]{1,24})[\])]?", re.IGNORECASE)
_SURE_UNIT = re.compile(r"(?<![a-z])(deg|degrees|rad|radians|arcsec|k?m|h|hours|hms|hh|utc)(?![a-z])")
_NO_UNITS = "", "text", "string", "str", "float", "double", "int", "none", "n_a"
_DATE_AND_CLOCK = re.compile(r"(?<!\S)\d+([-/.])\w+\1\d+ +\d\d?:\d\d\S*(?: [AP]M| UTC)?")
_SPACED_ANGLES = re.compile(r"(?<!\S)(\d\d? \d\d \d\d\S*) +([+-]\d\d? \d\d \d\d\S*)")
_ECSV_UNIT = re.compile(r"\{name: ([^,{}]+), unit: ([^,{}]+)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' \xa0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"[-+\u2212]?\d*([.,])\d+(?:[eE][-+]?\d+)?")

IsHeader = Callable[[list[str]], bool]
Row = dict[str, str]  # its filled cells


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # in lower case, with underscores between words


class Table(NamedTuple):
    header: Header
    rows: list[tuple[int, Row | InputError]]


def find_header(text: str, is_header: IsHeader) -> Header | None:
    lines = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    for delimiters in (",;\t|", " "):  # a title can look like a header that is parted by spaces
        for number, line in enumerate(lines, 1):
            if header := _header(number, line, delimiters, is_header):
                return header
    return None


def tables_in(text: str, is_header: IsHeader) -> Iterator[Table]:
    """One for each header, since joined files need not have their columns in one order."""
    header, rows = find_header(text, is_header), list[tuple[int, Row | InputError]]()
    if header is None:
        return
    lines = text.split("\n")
    if stated := {_name(name): unit for name, unit in _ECSV_UNIT.findall("\n".join(lines[: header.line]))}:
        header = _with_units(header, [stated.get(name, "") for name in header.names])
    header_is_comment = lines[header.line - 1].startswith(_COMMENT)
    for number, line in enumerate(lines[header.line :], header.line + 1):
        is_comment = line.lstrip().startswith(_COMMENT)
        may_be_header = not _DATA.search(line) and (header_is_comment or not is_comment)
        if may_be_header and (another := _header(number, line, ",;\t|" + header.delimiter, is_header)):
            yield Table(header, rows)
            header, rows = another, []
        elif number == header.line + 1 and (units := _units_in(line, header)):
            header = _with_units(header, units)
        elif line.strip("-=:+|,;\t\xa0 ") and not is_comment:  # neither blank nor a rule under the header
            try:
                rows += [(number, row)] if (row := _row(_cells(line, header), header)) else []
            except InputError as error:
                rows.append((number, error))
    yield Table(header, rows)


def with_plain_numbers(table: Table, numeric: Collection[str], under_1000: Collection[str] = ()) -> Table:
    """Decimal commas as points, and no separators of thousands. The other cells say what 38,512 is, if they can."""
    cells = [(row, name) for _, row in table.rows if isinstance(row, dict) for name in numeric if name in row]
    marks = {
        found[1]
        for row, name in cells
        if (found := _DECIMAL.fullmatch(row[name])) and (name in under_1000 or not _GROUPED.fullmatch(row[name]))
    }
    for row, name in cells:
        cell = row[name]
        if name in under_1000 or not (grouped := _GROUPED.fullmatch(cell)):
            row[name] = cell.replace(",", ".") if cell.count(",") == 1 else cell
            continue
        separator = grouped[1]
        whole = cell.replace(separator, "").replace(",", ".")
        if not _DECIMAL.fullmatch(cell) or (separator, marks) == (",", {"."}):
            row[name] = whole
        elif separator == "," and (marks == {","} or (not marks and table.header.delimiter == ";")):
            row[name] = cell.replace(",", ".")
        elif separator == "," or marks == {","}:
            row[name] = f"{cell.replace(',', '.')} or {whole}"  # which is refused as no number, in these words
    return table


def _header(number: int, line: str, delimiters: str, is_header: IsHeader) -> Header | None:
    line = line[:_LONGEST_HEADER].lstrip("\ufeff#%")
    for delimiter in delimiters:
        if delimiter == " ":
            ways = [re.split(r"\s{2,}|\t", line.strip()), re.findall(r"\S+(?:\s[(\[][^)\]]*[)\]])?", line)]
            # Wide gaps part the names only if no name then holds two of ours.
            ways = ways[any(is_header(list(map(_name, cell.split()))) for cell in ways[0]) :]
        else:
            ways = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])] * (delimiter in line)
        for cells in ways:
            if len(cells) > 1 and is_header(names := list(map(_name, cells))):
                return Header(number, delimiter, names)
    return None


def _name(cell: str) -> str:
    name = re.sub(r"^(['\"])(.*)\1$", r"\2", cell.strip().lower())
    for mark, word in _MARKS.items():
        name = re.sub(mark, word, name)
    return re.sub(r"[\W_]+", "_", name).strip("_")


def _cells(line: str, header: Header) -> list[str]:
    if header.delimiter == " ":
        return _spaced_cells(line.strip(), len(header.names))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"the row cannot be read ({error}). Correct it.") from None


def _spaced_cells(line: str, count: int) -> list[str]:
    """A missing cell would shift those after it, so the count must be exact."""

    def joined(text: str) -> str:
        return text.replace(" ", "\0")

    whole = re.sub('"[^"]*"', lambda found: joined(found[0][1:-1]), line) if line.count('"') % 2 == 0 else line
    dated = _DATE_AND_CLOCK.sub(lambda found: joined(found[0]), whole)
    angled = (_SPACED_ANGLES.sub(lambda one: f"{joined(one[1])} {joined(one[2])}", text) for text in (dated, whole))
    for cells in (dated.split(), whole.split(), *(text.split() for text in angled), re.split(r"\s{2,}|\t", whole)):
        if len(cells) == count:
            return [cell.replace("\0", " ") for cell in cells]
    raise InputError(f"the row does not have the header's {count} cells. Write - for an empty one, or use commas.")


def _units_in(line: str, header: Header) -> list[str] | None:
    try:
        cells = _cells(line.lstrip("#"), header)
    except InputError:
        return None
    are_units = len(cells) == len(header.names) and all(_UNIT.fullmatch(cell) for cell in cells if cell)
    return cells if are_units and _SURE_UNIT.search(" ".join(map(_name, cells))) else None


def _with_units(header: Header, cells: list[str]) -> Header:
    names = [
        name if unit in _NO_UNITS or name.endswith(f"_{unit}") else f"{name}_{unit}"
        for name, unit in zip(header.names, map(_name, cells), strict=True)
    ]
    return header._replace(names=names)


def _row(cells: list[str], header: Header) -> Row:
    if any(cells[len(header.names) :]):
        raise InputError("the row has more cells than the header. Put a cell that holds the delimiter in quotes.")
    row: Row = {}
    for name, cell in zip(header.names, cells, strict=False):
        if cell and row.setdefault(name, cell) != cell and name:
            raise InputError(f"the column `{name}` comes twice, with different values. Remove one.")
    return row
