"""States and covariances between GCRF and the other frames that orbit messages use."""

import erfa
import numpy as np

from ...schemas.commands import CovarianceFrame
from ..kernels.arrays import Array
from .constants import DAY_S, EARTH_RATE_RAD_S
from .earth import itrf_to_gcrf, teme_to_gcrf
from .timescales import J2000_JD, TT_MINUS_TAI_S


def to_gcrf(frame: CovarianceFrame, time_s: float, state: Array | None = None) -> Array:
    """The 6 by 6 matrix for position and velocity.

    RTN and TNW need the `state` in GCRF; their axes do not turn, as in CCSDS.
    """
    if frame in ("RTN", "TNW"):
        assert state is not None
        first, normal = state[:3] if frame == "RTN" else state[3:], np.cross(state[:3], state[3:])
        axes = np.array([first, np.cross(normal, first), normal])
        rotation = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T
    elif frame in ("ITRF", "TEME"):
        rotation = (itrf_to_gcrf if frame == "ITRF" else teme_to_gcrf)(np.array([time_s]))[0]
    else:
        _, _, _, bias, _, mean_of_date, _, true_of_date = erfa.pn06a(J2000_JD, (time_s + TT_MINUS_TAI_S) / DAY_S)
        rotation = {"GCRF": np.eye(3), "EME2000": bias, "MOD": mean_of_date, "TOD": true_of_date}[frame].T
    matrix = np.kron(np.eye(2), rotation)
    if frame == "ITRF":
        matrix[3:, :3] = rotation @ np.cross([0.0, 0.0, EARTH_RATE_RAD_S], np.eye(3)).T
    return matrix
