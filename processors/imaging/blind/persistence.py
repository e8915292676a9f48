"""A streak that stays on the same pixels, or on the same sky, from image to image is no object's trail."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from ...kernels.arrays import Array
from ..calibration.plate import plate_of
from ..fitting import SourceFit
from ..lines import axes_of
from ..records import StarField
from ..reduction import ReducedImage
from .points import MOST_COMPARED, overlap

# Along and across. A telescope that is aimed at an object puts its trail on nearly the same pixels each time.
_SAME_PIXELS_PX = np.array([1.5, 0.4])
_SAME_SKY_OF_LENGTH = 0.25  # an object moves on by at least the length of its trail


def is_fixed(streak: SourceFit, reduced: ReducedImage, others: Sequence[StarField]) -> bool:
    """`others` are the sensor's images of other times, the nearest first."""
    if not streak.length_px:
        return False
    nearest = [one for one in others if one.shape == reduced.image.bad.shape][:MOST_COMPARED]
    repeats = sum(_among(streak, np.array(one.streaks), _SAME_PIXELS_PX) for one in nearest)
    if nearest and repeats >= min(len(nearest), 2):
        return True
    if (plate := reduced.plate) is None:
        return False
    tolerance_px = np.array([_SAME_SKY_OF_LENGTH * streak.length_px, 1 + streak.width_px / 2])
    for other in islice((one for one in others if one.streaks and overlap(plate, one)), MOST_COMPARED):
        ends = plate_of(other.grid).directions(np.reshape(other.streaks, (-1, 2)))
        if _among(streak, plate.pixels(ends), tolerance_px):
            return True
    return False


def _among(streak: SourceFit, ends_px: Array, tolerance_px: Array) -> bool:
    """Whether both its ends are those of one of these streaks, within a tolerance and the errors of the two."""
    turn = np.kron(np.eye(2), axes_of(streak.ends_px))
    limits_px = np.tile(tolerance_px, 2) + 2 * math.sqrt(2) * np.sqrt(np.diag(turn @ streak.covariance_px2 @ turn.T))
    ends_px = ends_px.reshape(-1, 2, 2)
    apart_px = (np.concatenate([ends_px, ends_px[:, ::-1]]) - streak.ends_px).reshape(-1, 4) @ turn.T
    return bool((np.abs(apart_px) < limits_px).all(axis=1).any())
