"""Directions and states in frames of date, turned to GCRF."""

import math
import re
from datetime import datetime

import erfa
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

OF_DATE = "TOD", "MOD", "TEME"
_NAMES = {
    "J2000": r"(EME|MEME|J|FK5J?)?2000(0*)|ICR[FS]\d*|GCR[FS]\d*|FK5|ASTROMETRIC",  # within 0.03 arcseconds
    "B1950": r"(B|FK4B?)?19500*|FK4",
    "TOD": r"TOD(EARTH)?|TETE|(TRUE)?(OF)?DATE|JNOW",
    "MOD": r"MOD(EARTH)?|MEANOFDATE",
    "TEME": r"TEME(OFDATE)?",
}


def equinox_named(text: str) -> str | None:
    plain = re.sub(r"[\W_]", "", text[:40].upper())
    return next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), None)


def known_equinox(text: str) -> str:
    if (equinox := equinox_named(text)) is None:
        raise InputError(
            f"the angles are in {text:.20}, which we do not use. Give them in EME2000, ICRF, TOD, MOD, TEME or B1950."
        )
    return equinox


def rotation_to_gcrf(frame: str, time: datetime) -> NDArray[np.float64]:
    """For a frame of that date. UTC stands in for TT: the pole moves 0.2 milliarcseconds in the difference."""
    date = _julian_date(time)
    if frame == "MOD":
        return erfa.pmat06(*date).T
    to_mean_equinox_rad = erfa.gst06a(*date, *date) - erfa.gmst82(*date) if frame == "TEME" else 0.0
    return erfa.rz(to_mean_equinox_rad, erfa.pnm06a(*date)).T


def to_j2000(ra_deg: float, dec_deg: float, equinox: str, time: datetime) -> tuple[float, float]:
    if equinox == "J2000" or abs(dec_deg) > 90 or abs(ra_deg) > 360:  # an impossible angle is left to be refused
        return ra_deg, dec_deg
    ra, dec = math.radians(ra_deg), math.radians(dec_deg)
    if equinox == "B1950":
        ra, dec = erfa.fk45z(ra, dec, erfa.epb(*_julian_date(time)))
    else:
        ra, dec = erfa.c2s(rotation_to_gcrf(equinox, time) @ erfa.s2c(ra, dec))
    return math.degrees(ra) % 360, math.degrees(dec)


def _julian_date(time: datetime) -> tuple[float, float]:
    return 2440587.5, time.timestamp() / 86400
