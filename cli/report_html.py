"""The parts of a report as HTML. All text is escaped here, since names come from outside."""

import re
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

MOST_ROWS = 500


class Column(NamedTuple):
    title: str
    kind: str = ""  # its class: "number" or "prose"


def prose(text: str) -> str:
    """What a message has in backquotes is code."""
    return re.sub("`([^`]*)`", r"<code>\1</code>", escape(text))


def section(title: str, body: str = "", remark: str = "", identifier: str = "") -> str:
    """`body` is HTML."""
    named, said = f' id="{identifier}"' * bool(identifier), f"<p>{escape(remark)}</p>" * bool(remark)
    return f"<section{named}><h2>{escape(title)}</h2>{said}{body}</section>\n"


def table_section(
    title: str,
    columns: Sequence[str | Column],
    rows: Sequence[Sequence[object]],
    rest_in: str = "",
    remark: str = "",
    total: int | None = None,
) -> str:
    """Nothing, if there are no rows. `total` counts those that were not given too."""
    if not rows:
        return ""
    kinds = [
        one if isinstance(one, Column) else Column(one, "number" * isinstance(first, int))
        for one, first in zip(columns, rows[0], strict=True)
    ]

    def line(tag: str, values: Sequence[object]) -> str:
        texts = (f"{value:,}" if isinstance(value, int) else escape(str(value)) for value in values)
        cells = (f'<{tag} class="{one.kind}">{text}</{tag}>' for one, text in zip(kinds, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>\n"

    shown, total = rows[:MOST_ROWS], total or len(rows)
    if total > len(shown):
        remark += f" The first {len(shown):,} of {total:,}; all are in {rest_in}."
    lines = line("th", [one.title for one in kinds]) + "".join(line("td", row) for row in shown)
    return section(title, f'<div class="scroll"><table>{lines}</table></div>', remark.strip())
