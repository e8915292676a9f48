"""What each column of a table of observations holds, from its name."""

import re
from typing import NamedTuple

from .equinoxes import equinox_named

_ANGLE = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "d": 1.0, "dms": 1.0, "ddmmss": 1.0}
_ANGLE |= {"rad": 57.29577951308232, "radians": 57.29577951308232, "mrad": 0.05729577951308232}
_ANGLE |= {"arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "hhmmss"), 15.0)
_LENGTH = {"km": 1.0, "kilometers": 1.0, "kilometres": 1.0, "m": 1e-3, "meters": 1e-3, "metres": 1e-3}
_PER_SECOND = "s", "sec", "pers", "persec", "ps"
_ANGLE_RATE = {unit + per: _ANGLE[unit] for unit in ("deg", "rad", "arcsec") for per in _PER_SECOND}
_SPEED = {unit + per: _LENGTH[unit] for unit in ("km", "m") for per in _PER_SECOND}
# An angle with no unit is in degrees; a distance must have one.
_QUANTITIES = {
    "ra_deg": (("ra", "rightascension"), _ANGLE | _HOURS),
    "dec_deg": (("dec", "de", "decl", "declination"), _ANGLE),
    "az_deg": (("az", "azi", "azimuth"), _ANGLE),
    "el_deg": (("el", "elev", "elevation", "alt", "altitude"), _ANGLE),
    "ra_rate_deg_s": (("rarate",), _ANGLE_RATE),
    "dec_rate_deg_s": (("decrate",), _ANGLE_RATE),
    "range_km": (("range", "slantrange"), _LENGTH),
    "range_rate_km_s": (("rangerate",), _SPEED),
    "magnitude": (("magnitude", "mag"), {"": 1.0, "mag": 1.0}),
    "rcs_m2": (("rcs",), {"m2": 1.0}),
}
_SPELLINGS = {
    name + unit: (field, scale, unit)
    for field, (names, units) in _QUANTITIES.items()
    for name in names
    for unit, scale in units.items()
}
_SIGMA_SPELLINGS = _SPELLINGS | {"times": ("time_s", 1.0, "s"), "timems": ("time_s", 1e-3, "ms")}
NEEDING_A_UNIT = {
    "range": "range_km",
    "range_rate": "range_rate_km_s",
    "ra_rate": "ra_rate_deg_s",
    "dec_rate": "dec_rate_deg_s",
    "rcs": "rcs_m2",
}
_IDLE_WORDS = "obs", "observed", "measured", "topocentric", "in"
_SITE = re.compile(r"(site_|station_|obs_)?(lat|latitude|lon|long|longitude)(_.*)?")


class Column(NamedTuple):
    field: str  # of an Observation
    scale: float
    unit: str
    is_sigma: bool
    equinox: str | None


def column_named(name: str) -> Column | None:
    words = [word for word in re.sub(r"(?<=[a-z])(?=[jb](?:2000|1950))", "_", name).split("_") if word != "sigma"]
    is_sigma, equinox = "sigma" in name.split("_"), None
    for start, length in ((start, length) for length in (3, 2, 1) for start in range(1, min(len(words), 5))):
        if equinox := equinox_named("".join(words[start : start + length])):
            del words[start : start + length]
            break
    spelling = "".join(word for word in words if word not in _IDLE_WORDS)
    found = (_SIGMA_SPELLINGS if is_sigma else _SPELLINGS).get(spelling)
    return found and Column(*found, is_sigma, equinox)


def measured_columns(names: list[str]) -> dict[str, Column]:
    """One for each quantity. Of two, the later, unless one says its equinox is J2000 or stands beside the azimuth."""
    columns = {name: column for name in names if (column := column_named(name))}
    azimuth = next((names.index(name) for name, column in columns.items() if column.field == "az_deg"), None)
    chosen: dict[tuple[str, bool], str] = {}

    def rank(name: str) -> tuple[bool, bool]:
        beside = columns[name].field == "el_deg" and azimuth is not None and abs(names.index(name) - azimuth) == 1
        return columns[name].equinox == "J2000", beside

    for name in sorted(columns, key=rank):
        if azimuth is not None or not _may_be_height(name, columns, names):
            chosen[columns[name].field, columns[name].is_sigma] = name
    return {name: columns[name] for name in chosen.values()}


def _may_be_height(name: str, columns: dict[str, Column], names: list[str]) -> bool:
    """With no azimuth and no unit, an altitude or an elevation is as likely the site's or the object's."""
    if columns[name].field != "el_deg" or columns[name].unit or name == "el":
        return False
    return "alt" in name or any(map(_SITE.fullmatch, names)) or any(one.field == "ra_deg" for one in columns.values())
