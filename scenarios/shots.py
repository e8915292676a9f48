"""A simulated image, read and searched blind as `track` would, with its truth."""

import io
from typing import NamedTuple

import numpy as np

from ..processors.imaging.pipeline import footprint_frame
from ..processors.imaging.reduction import ReducedImage, reduce_and_search
from ..processors.kernels.arrays import Array
from ..schemas import Detected, Frame
from ..schemas.formats.fits import read_exposures
from ..schemas.settings import ImageSettings
from .telescope import Telescope


class Shot(NamedTuple):
    reduced: ReducedImage
    frame: Frame  # with no observations yet
    trail_px: Array  # the truth

    def holds(self, found: Detected) -> bool:
        """Whether a detection's middle is on the true streak."""
        course = self.trail_px[-1] - self.trail_px[0]
        off = np.array([found.x0 + found.x1, found.y0 + found.y1]) / 2 - self.trail_px.mean(axis=0)
        return bool(
            abs(off @ course) < course @ course / 2 and abs(off @ [-course[1], course[0]]) < 3 * np.hypot(*course)
        )


def shot_of(telescope: Telescope, fits: bytes, trail_px: Array) -> Shot:
    settings = ImageSettings()
    reduced = reduce_and_search(read_exposures(io.BytesIO(fits), settings)[0], settings)
    return Shot(reduced, footprint_frame(reduced, telescope.sensor_id, telescope.sensor, settings), trail_px)
