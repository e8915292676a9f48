"""What a reader says of a file besides its faults: what it did not use, and what it had to assume."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from ..errors import InputError

T = TypeVar("T")
_MOST_NAMES, _MOST_SENTENCES = 40, 8

_log = logging.getLogger(__name__)


class Unused(NamedTuple):
    kind: str  # column, keyword, record
    name: str


class Caveat(NamedTuple):
    sentence: str


Remark = Unused | Caveat
Lines = Iterator[tuple[int, T | InputError | Remark]]  # what every reader yields, with line numbers


def warn_once(source: object, remarks: Iterable[Remark]) -> None:
    """One warning for the whole file."""
    distinct = dict.fromkeys(remarks)
    names: dict[str, list[str]] = {}
    for remark in distinct:
        if isinstance(remark, Unused):
            names.setdefault(remark.kind, []).append(remark.name)
    sentences = [not_used(kind, listed) for kind, listed in names.items()]
    caveats = [remark.sentence for remark in distinct if isinstance(remark, Caveat)]
    sentences += caveats[:_MOST_SENTENCES]
    if len(caveats) > _MOST_SENTENCES:
        sentences.append(f"there are {len(caveats) - _MOST_SENTENCES} more such remarks.")
    if sentences:
        _log.warning("%s: %s", source, " Also, ".join(sentences))


def not_used(kind: str, names: list[str]) -> str:
    listed = ", ".join(f"`{name:.60}`" for name in names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listed += f" and {len(names) - _MOST_NAMES} more"
    subject = f"{kind} {listed} is" if len(names) == 1 else f"{kind}s {listed} are"
    return f"the {subject} not used. For what should count, docs/formats.md has the names and units."
