"""What a header with no WCS says of where the telescope pointed, and of the size of a pixel on the sky."""

import math
import re

from .fits_header import Header, number_in

_POINTINGS = [
    ("RA", "DEC"),
    ("OBJCTRA", "OBJCTDEC"),
    ("TELRA", "TELDEC"),
    ("RA_DEG", "DEC_DEG"),
    ("RA-DEG", "DEC-DEG"),
    ("RA2000", "DEC2000"),
    ("RA_OBS", "DEC_OBS"),
    ("OBJRA", "OBJDEC"),
    ("CAT-RA", "CAT-DEC"),
    ("CRVAL1", "CRVAL2"),
]
_SCALES = "PIXSCALE", "PIXSCAL1", "SECPIX", "SECPIX1", "SCALE", "IM_SCALE", "PLTSCALE", "CCDSCALE"
_ARCSEC_PER_RAD = math.degrees(3600)
_LEAST_SCALE_ARCSEC, _MOST_SCALE_ARCSEC = 0.02, 1000.0


def pointings_deg(header: Header) -> list[tuple[float, float]]:
    """Each right ascension and declination that its cards may mean, the likeliest first.

    Sexagesimal right ascension is in hours. A plain number is in degrees, but under 24 it may be in hours.
    """
    likely, possible = [], []
    for ra_key, dec_key in _POINTINGS:
        if ra_key == "CRVAL1" and not str(header.get("CTYPE1", "RA")).startswith("RA"):
            continue
        (ra, sexagesimal), (dec_deg, _) = _angle(header, ra_key), _angle(header, dec_key)
        if ra is None or dec_deg is None or not (0 <= ra <= 360 and abs(dec_deg) <= 90) or ra == dec_deg == 0:
            continue  # zeros are what a camera writes when it has no mount to ask
        likely.append((15 * ra if sexagesimal and ra < 24 else ra, dec_deg))
        if not sexagesimal and ra < 24 and ra_key != "CRVAL1":
            possible.append((15 * ra, dec_deg))
    return likely + possible


def pixel_scales_arcsec(header: Header) -> list[float]:
    """Each that its cards may mean, the likeliest first. Programs differ on whether a pixel's size has its binning."""
    scales = [number_in(header, key) or 0.0 for key in _SCALES]
    if focal_mm := number_in(header, "FOCALLEN", "FOCLEN"):
        pixel_um = number_in(header, "XPIXSZ", "PIXSIZE1", "PIXSIZE", "XPIXELSZ") or 0.0
        scales.append(_ARCSEC_PER_RAD * pixel_um / (1000 * focal_mm))
    binning = number_in(header, "XBINNING", "CCDXBIN", "CCDBIN1") or 1.0
    scales += [scale * binning for scale in scales if binning > 1]
    if str(header.get("CTYPE1")).startswith("RA"):
        scales.append(3600 * abs(number_in(header, "CDELT1") or 0.0))
    return [scale for scale in scales if _LEAST_SCALE_ARCSEC <= scale <= _MOST_SCALE_ARCSEC]


def _angle(header: Header, key: str) -> tuple[float | None, bool]:
    """Its value, and whether it is sexagesimal, as 12:30:05, 12 30 05 and 12h30m05s are."""
    text = re.sub(r"[hdms°'\"]", " ", str(header.get(key))).strip()
    return number_in({key: text}, key), bool(re.search(r"[:\s]", text))
