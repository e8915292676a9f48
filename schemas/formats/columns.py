"""CSV as spreadsheets and people save it: any of four delimiters, title rows, and headers in any case."""

import csv
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..errors import InputError

_MOST_TITLE_LINES = 30


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # in lower case, with underscores between words


def find_header(text: str, is_header: Callable[[list[str]], bool]) -> Header | None:
    for number, line in enumerate(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES], 1):
        for delimiter in ",;\t|":
            names = [re.sub(r"[\W_]+", "_", name.lower()).strip("_") for name in line[:10_000].split(delimiter)]
            if len(names) > 1 and is_header(names):
                return Header(number, delimiter, names)
    return None


def rows_under(header: Header, text: str) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """Each row's filled cells. Where commas do not part the cells, one between digits is a decimal comma."""
    repeated = {name for name in header.names if name and header.names.count(name) > 1}
    if repeated:
        raise InputError(f"line {header.line}: the column `{min(repeated)}` comes twice. Remove one.")
    lines = text.split("\n")
    for number, line in enumerate(lines[header.line :], header.line + 1):
        if line.lstrip().startswith("#") or line.lstrip("\ufeff") == lines[header.line - 1]:
            continue
        try:
            cells = [
                cell.strip() for cell in next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True), [])
            ]
        except csv.Error as error:
            yield number, InputError(f"the row cannot be read ({error}). Correct it.")
            continue
        if any(cells[len(header.names) :]):
            yield (
                number,
                InputError("the row has more cells than the header. Put a cell that holds the delimiter in quotes."),
            )
        elif any(cells):
            if header.delimiter != ",":
                cells = [
                    cell.replace(",", ".") if re.fullmatch(r"[-+\u2212]?[\d: ]*,\d+([eE][-+]?\d+)?", cell) else cell
                    for cell in cells
                ]
            yield number, {name: cell for name, cell in zip(header.names, cells, strict=False) if cell}
