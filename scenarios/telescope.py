"""A simulated telescope that writes FITS. It shares no projection or template with the search, so as to test it."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from scipy.special import ndtr

from ..processors.astro.timescales import to_seconds
from ..processors.imaging.calibration.plate import directions_of
from ..processors.kernels.arrays import Array
from ..processors.sensors.measurement import measure_all, observer_table
from ..schemas import Frame, Sensor
from ..schemas.formats.star_tables import StarTable

Path = Callable[[Array], Array]  # GCRF states at times in seconds
SKY_COUNTS, NOISE_COUNTS = 1000.0, 20.0
_INSTANTS = 9


@dataclass(frozen=True)
class Telescope:
    sensor_id: str
    sensor: Sensor
    side_px: int
    field_deg: float
    exposure_s: float
    psf_px: float = 1.0
    tracking_deg_s: tuple[float, float] = 0.0, 0.0  # east and north, against the stars

    def site_row(self, time: datetime) -> Array:
        frame = Frame(frame_id="-", sensor_id=self.sensor_id, time=time, observations=[])
        return observer_table(self.sensor, frame, np.array([to_seconds(time)]))[0]

    def measurement(self, path: Path, time: datetime) -> Array:
        """With no error, in the order and units of `measure_all`."""
        return measure_all(path(np.array([to_seconds(time)])), self.site_row(time))[0]

    def trail_px(self, path: Path, time: datetime, aim_rad: Array) -> Array:
        """Where an object is through the exposure whose middle is at this time."""
        elapsed_s = np.linspace(-0.5, 0.5, _INSTANTS) * self.exposure_s
        frame = Frame(frame_id="-", sensor_id=self.sensor_id, time=time, observations=[])
        time_s = to_seconds(time) + elapsed_s
        rows = zip(path(time_s), observer_table(self.sensor, frame, time_s), strict=True)
        angles_rad = np.array([measure_all(state[None], row)[0, :2] for state, row in rows])
        return self.pixels(angles_rad, aim_rad) + np.outer(elapsed_s, self._drift_px_s())

    def pixels(self, angles_rad: Array, aim_rad: Array) -> Array:
        """The gnomonic projection, with north up and east to the left."""
        ra, dec, (ra0, dec0) = angles_rad[:, 0], angles_rad[:, 1], aim_rad
        depth = math.sin(dec0) * np.sin(dec) + math.cos(dec0) * np.cos(dec) * np.cos(ra - ra0)
        west = -np.cos(dec) * np.sin(ra - ra0)
        north = math.cos(dec0) * np.sin(dec) - math.sin(dec0) * np.cos(dec) * np.cos(ra - ra0)
        return np.degrees([west, north] / depth).T * self.side_px / self.field_deg + (self.side_px - 1) / 2

    def stars_around(self, aim_rad: Array, count: int, rng: np.random.Generator) -> Array:
        """Right ascension, declination and SNR. There are twice as many at half the brightness."""
        offsets_rad = rng.uniform(-0.5, 0.5, (count, 2)) * math.radians(self.field_deg) / [math.cos(aim_rad[1]), 1]
        return np.column_stack([aim_rad + offsets_rad, np.minimum(8 / rng.random(count), 2000)])

    def catalog_stars(self, table: StarTable, aim_rad: Array) -> Array:
        """The same of a catalog's stars, at its own epoch. Those of tenth magnitude have an SNR of 40."""
        near = table.directions @ directions_of(*aim_rad) > math.cos(math.radians(0.75 * self.field_deg))
        (x, y, z), snr = table.directions[near].T, 40 * 10 ** (0.4 * (10 - table.magnitudes[near]))
        return np.column_stack([np.arctan2(y, x), np.arcsin(z), snr])

    def expose(
        self,
        time: datetime,
        aim_rad: Array,
        trails: Sequence[tuple[Array, float]],
        rng: np.random.Generator,
        stars: Array | None = None,
        pointing_deg: tuple[float, float] | None = None,
    ) -> bytes:
        """A FITS file. Each trail has the SNR that a perfect filter would give it. A pointing takes its WCS's place."""
        from astropy.io import fits

        pixels = rng.standard_normal((self.side_px, self.side_px), np.float32)
        for trail_px, snr in trails:
            add_trail(pixels, trail_px, self.psf_px, snr=snr)
        for *angles_rad, snr in () if stars is None else stars.tolist():
            drift_px = np.outer([-0.5, 0.5], self._drift_px_s() * self.exposure_s)
            add_trail(pixels, self.pixels(np.array([angles_rad]), aim_rad) + drift_px, self.psf_px, snr=snr)
        scale_deg, start = self.field_deg / self.side_px, time - timedelta(seconds=self.exposure_s / 2)
        cards = {"SENSOR": self.sensor_id, "DATE-OBS": f"{start:%Y-%m-%dT%H:%M:%S.%f}", "EXPTIME": self.exposure_s}
        if pointing_deg:
            cards |= {"RA": pointing_deg[0], "DEC": pointing_deg[1], "PIXSCALE": 3600 * scale_deg}
        for axis, name, sign in () if pointing_deg else ((1, "RA---TAN", -1), (2, "DEC--TAN", 1)):
            cards |= {f"CTYPE{axis}": name, f"CRVAL{axis}": math.degrees(aim_rad[axis - 1]), "RADESYS": "ICRS"}
            cards |= {f"CRPIX{axis}": (self.side_px + 1) / 2, f"CDELT{axis}": sign * scale_deg}
        counts = np.clip(SKY_COUNTS + NOISE_COUNTS * pixels + 0.5, 0, 65535).astype(np.uint16)
        fits.PrimaryHDU(counts, fits.Header(cards)).writeto(file := io.BytesIO())
        return file.getvalue()

    def _drift_px_s(self) -> Array:
        return np.multiply(self.tracking_deg_s, [1, -1]) * self.side_px / self.field_deg


def add_trail(pixels: np.ndarray, trail_px: Array, psf_px: float, *, snr: float = 0.0, peak: float = 0.0) -> None:
    """Many Gaussian spots along a path, each summed over its pixels. Give its SNR in unit noise, or its height."""
    count = math.ceil(3 * np.linalg.norm(np.diff(trail_px, axis=0), axis=1).sum()) + 1
    places = (np.arange(count) + 0.5) / count * (len(trail_px) - 1)
    spots_px = np.column_stack([np.interp(places, np.arange(len(trail_px)), axis) for axis in trail_px.T])
    low, high = np.floor(spots_px.min(axis=0) - 5 * psf_px).astype(int), (spots_px.max(axis=0) + 5 * psf_px).astype(int)
    x, y = (np.arange(low[k], high[k] + 1) for k in range(2))
    optics_px = math.sqrt(psf_px**2 - 1 / 12)  # a pixel's own width makes up the rest
    across, down = (
        np.diff(ndtr((np.append(axis, axis[-1] + 1) - 0.5 - spots_px[:, k, None]) / optics_px))
        for k, axis in enumerate((x, y))
    )
    light = down.T @ across
    light *= snr / np.linalg.norm(light) + peak / light.max()
    in_x, in_y = (x >= 0) & (x < pixels.shape[1]), (y >= 0) & (y < len(pixels))
    pixels[np.ix_(y[in_y], x[in_x])] += light[np.ix_(in_y, in_x)]
