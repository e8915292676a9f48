"""Compiling or loading the primed search's kernels, so that the first image does not hold up the ledger for that."""

from functools import cache

import numpy as np

from ...schemas.settings import ImageSettings
from ..sensors.measurement import REFRACTIVITY
from .calibration.plate import Plate
from .camera import EXPOSURE_FRACTIONS, NUISANCES, Camera
from .matched_filter.bank import responses_of
from .matched_filter.empirical_null import empirical_null_of


@cache
def warm_up() -> None:
    side = np.zeros((2, 2, 2))
    plate = Plate(np.array([16.0, 16.0]), np.eye(3), side, side, 0.1)
    camera = Camera(
        plate, 0.0, 1.0, np.zeros((len(EXPOSURE_FRACTIONS), REFRACTIVITY + 1)), np.zeros((1, 2)), np.zeros(2), 0.0, 0.0
    )
    arcs_px = camera.arcs_px(np.array([[0.0, 0.0, 7000.0, 7.5, 0.0, 0.0]]), np.zeros((1, NUISANCES)))
    pixels, masked = np.zeros((16, 16), np.float32), np.zeros((16, 16), bool)
    responses_of(pixels, masked, 1.0, arcs_px, np.ones(1), ImageSettings())
    empirical_null_of(pixels, masked, 1.0)
