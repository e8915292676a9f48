"""CelesTrak's SATCAT, as CSV. It has no orbits, but gives the other files' entries their names and sizes."""

import csv
import math
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from ..commands import CatalogEntry
from ..errors import InputError
from .remarks import Lines

_NEEDED = "NORAD_CAT_ID", "OBJECT_NAME", "RCS"


class SatcatRow(NamedTuple):
    track_id: str
    name: str
    rcs_m2: float | None


def looks_like_satcat(text: str) -> bool:
    header = {name.strip(' "') for name in text.lstrip().partition("\n")[0].strip().upper().split(",")}
    return header >= set(_NEEDED) and "MEAN_MOTION" not in header


def read_satcat(text: str) -> Lines[SatcatRow]:
    reader = csv.reader(text.splitlines())
    header = [name.strip().upper() for name in next(row for row in reader if row)]
    for row in filter(None, reader):
        number, name, rcs = (dict(zip(header, row, strict=False)).get(key, "").strip() for key in _NEEDED)
        try:
            rcs_m2 = float(rcs or 0)
            if not 0 <= rcs_m2 < math.inf:
                raise ValueError
            yield reader.line_num, SatcatRow(str(int(number)), name[:512], rcs_m2 or None)
        except ValueError:
            yield (
                reader.line_num,
                InputError(f"NORAD_CAT_ID {number!r} or RCS {rcs!r} is not a usable number. Correct it."),
            )


def described(entry: CatalogEntry, objects: Mapping[str, SatcatRow]) -> CatalogEntry:
    """What an entry says of itself prevails."""
    known = objects.get(entry.track_id)
    return replace(entry, name=entry.name or known.name, rcs_m2=entry.rcs_m2 or known.rcs_m2) if known else entry
