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
from .calibration.plate_fit import PlateSolution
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
    plate = None if exposure.grid is None else plate_of(exposure.grid, exposure.wcs_sigma_rad)
    stated_px, staring_px = _expected_drifts_px(exposure, plate)
    image = calibrate(exposure.pixels, exposure.saturation, stated_px, exposure.colour_mosaic)
    return ReducedImage(exposure, image, plate, _drifts_px(image.trail_px, stated_px, staring_px), [])


def reduce_and_search(exposure: Exposure, settings: ImageSettings) -> ReducedImage:
    reduced = reduce_image(exposure)
    return reduced._replace(streaks=find_streaks(reduced.image, settings.streak_snr))


def with_solution(reduced: ReducedImage, solution: PlateSolution) -> ReducedImage:
    """As if its header had held that WCS."""
    exposure = reduced.exposure._replace(grid=solution.grid, wcs_sigma_rad=solution.sigma_rad)
    plate = plate_of(solution.grid, solution.sigma_rad)
    drifts_px = _drifts_px(reduced.image.trail_px, *_expected_drifts_px(exposure, plate))
    return reduced._replace(exposure=exposure, plate=plate, drifts_px=drifts_px)


def _expected_drifts_px(exposure: Exposure, plate: Plate | None) -> tuple[Array | None, Array | None]:
    """Of the stars: by the header's tracking rates, and on a fixed mount."""
    if plate is None:
        return None, None
    turning_rad_s, tracking = EARTH_RATE_RAD_S * math.hypot(*plate.axes[2, :2]), tracking_of(exposure.header)
    stated_px = -plate.offset_px(np.radians(tracking) / 3600 * exposure.length_s) if tracking else None
    return stated_px, -plate.offset_px(np.array([turning_rad_s, 0.0]) * exposure.length_s)


def _drifts_px(trail_px: Array | None, *explanations_px: Array | None) -> Array:
    """A star trail's sign is ambiguous, unless it matches the header's tracking rates or a fixed mount."""
    if trail_px is None:
        return np.zeros((1, 2))
    either_px = np.array([trail_px, -trail_px]) * math.copysign(1.0, trail_px[np.abs(trail_px).argmax()])
    for drift_px in explanations_px:
        if drift_px is not None and np.linalg.norm(either_px - drift_px, axis=1).min() < 0.15 * np.hypot(*trail_px) + 1:
            return drift_px[None]
    return either_px
