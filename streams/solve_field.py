"""astrometry.net's `solve-field`, which needs neither a pointing nor a scale. It is given the stars, not the pixels."""

import math
import shutil
import subprocess
import tempfile
from pathlib import Path

from ..processors.imaging.calibration.plate import angles_deg
from ..processors.kernels.arrays import Array
from ..schemas import InputError
from ..schemas.formats.fits import sky_grid

_STARS, _PATTERN_STARS = 200, 40
_CPU_LIMIT_S, _TIME_LIMIT_S = 30, 120
_SCALE_FACTOR = 1.25


def installed() -> bool:
    return shutil.which("solve-field") is not None


def solved_grid(
    shape: tuple[int, ...], seen_px: Array, scales_rad: list[float], centre: Array | None, radius_rad: float
) -> Array | None:
    """From stars that come brightest first. None if it finds no match."""
    from astropy.io import fits

    options: dict[str, object] = {"width": shape[1], "height": shape[0], "depth": _PATTERN_STARS}
    options |= {"cpulimit": _CPU_LIMIT_S, "uniformize": 0}
    if scales_rad:
        low, high = (3600 * math.degrees(scale) for scale in (min(scales_rad), max(scales_rad)))
        options |= {"scale-units": "arcsecperpix", "scale-low": low / _SCALE_FACTOR, "scale-high": high * _SCALE_FACTOR}
    if centre is not None:
        options |= dict(zip(("ra", "dec"), angles_deg(centre), strict=True)) | {"radius": math.degrees(radius_rad)}
    with tempfile.TemporaryDirectory(prefix="skyledger-solve-") as folder:
        columns = [fits.Column(name, "D", array=seen_px[:_STARS, axis] + 1) for axis, name in enumerate("XY")]
        fits.BinTableHDU.from_columns(columns).writeto(stars := Path(folder, "stars.xyls"))
        flags = [f"--{name}={value}" for name, value in options.items()]
        command = ["solve-field", "--no-plots", "--no-remove-lines", f"--temp-dir={folder}", *flags, str(stars)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_TIME_LIMIT_S)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise InputError(f"solve-field did not finish ({error!s:.100}). Give the header RA and DEC.") from None
        if done.returncode:
            cause = " ".join((done.stderr or done.stdout).split())[-200:]
            raise InputError(f"solve-field failed ({cause}). Check that its astrometry.cfg names some index files.")
        solved = stars.with_suffix(".wcs")
        return sky_grid(dict(fits.getheader(solved)), shape) if solved.exists() else None
