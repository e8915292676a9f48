"""Units as CCSDS messages and table cells state them: km/s, m**2/s**2, rev/day."""

import math
import re
from collections import Counter
from functools import lru_cache

from ..errors import InputError

LIGHT_KM_S = 299792.458
_SIZES = {
    "length": {"km": 1.0, "m": 1e-3, "cm": 1e-5, "mm": 1e-6},
    "time": {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "d": 86400.0, "day": 86400.0},
    "angle": {"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / math.pi, "rev": 360.0, "arcsec": 1 / 3600},
    "mass": {"kg": 1.0, "g": 1e-3},
    "frequency": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "earth radius": {"er": 1.0},
}
_UNITS = {name: (dimension, size) for dimension, sizes in _SIZES.items() for name, size in sizes.items()}


@lru_cache(maxsize=256)
def unit_factor(stated: str, wanted: str, name: str) -> float:
    """What a number in the `stated` unit is multiplied by. With none stated, it is in the `wanted` one."""
    if stated.lower() in ("", "n/a", wanted.lower()):
        return 1.0
    given, needed = _parsed(stated), _parsed(wanted)
    if given is None or needed is None or given[0] != needed[0]:
        raise InputError(f"{name} is in {stated:.20}, which we do not use. Give it in {wanted or 'no unit'}.")
    return given[1] / needed[1]


def _parsed(unit: str) -> tuple[Counter[str], float] | None:
    powers, size = Counter[str](), 1.0
    for position, term in enumerate(unit[:40].lower().replace(" ", "").replace("²", "2").split("/")):
        found = re.fullmatch(r"([a-z°]+)(?:\*\*|\^)?([1-3])?", term)
        if found and found[1] in _UNITS:
            (dimension, one), power = _UNITS[found[1]], int(found[2] or 1) * (-1 if position else 1)
            powers[dimension] += power
            size *= one**power
        elif term not in ("", "1"):
            return None
    return powers, size
