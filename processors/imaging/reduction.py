"""Image reduction, which needs no catalog of orbits: calibration, and the blind search for streaks."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas.formats.fits import Exposure
from ...schemas.formats.fits_header import tracking_of
from ...schemas.settings import ImageSettings
from ..astro.constants import EARTH_RATE_RAD_S
from ..kernels.arrays import Array
from .blind.streaks import find_streaks
from .calibration.image import CalibratedImage, calibrate
from .calibration.plate import Plate, plate_of
from .fitting import SourceFit


class ReducedImage(NamedTuple):
    """Nothing changes it afterwards, since a commit that clashes takes it again."""

    exposure: Exposure
    image: CalibratedImage  # with the streaks masked too
    plate: Plate | None
    drifts_px: Array  # how far the stars moved over the pixels; both ways, if nothing tells which
    streaks: list[SourceFit]


def reduce_image(exposure: Exposure) -> ReducedImage:
    """Calibration alone, with no blind search."""
    plate = None if exposure.grid is None else plate_of(exposure.grid)
    stated_px = staring_px = None
    if plate is not None:
        turning_rad_s = EARTH_RATE_RAD_S * math.hypot(*plate.axes[2, :2])
        staring_px = -plate.offset_px(np.array([turning_rad_s, 0.0]) * exposure.length_s)
        if tracking := tracking_of(exposure.header):
            stated_px = -plate.offset_px(np.radians(tracking) / 3600 * exposure.length_s)
    image = calibrate(exposure.pixels, exposure.saturation, stated_px)
    return ReducedImage(exposure, image, plate, _drifts_px(image.trail_px, stated_px, staring_px), [])


def reduce_and_search(exposure: Exposure, settings: ImageSettings) -> ReducedImage:
    reduced = reduce_image(exposure)
    return reduced._replace(streaks=find_streaks(reduced.image, settings.streak_snr))


def _drifts_px(trail_px: Array | None, *explanations_px: Array | None) -> Array:
    """A star trail's sign is ambiguous, unless it matches the header's tracking rates or a fixed mount."""
    if trail_px is None:
        return np.zeros((1, 2))
    either_px = np.array([trail_px, -trail_px]) * math.copysign(1.0, trail_px[np.abs(trail_px).argmax()])
    for drift_px in explanations_px:
        if drift_px is not None and np.linalg.norm(either_px - drift_px, axis=1).min() < 0.15 * np.hypot(*trail_px) + 1:
            return drift_px[None]
    return either_px
