"""Which rows of a tracklet lie off a smooth curve through the others. It only ranks them, for an orbit to judge."""

import numpy as np

from ..kernels.arrays import Array, Index, Mask
from .geometry import geometry_of
from .measurement import Measurements


def leave_one_out_squares(time_s: Array, values: Array) -> Array:
    """By row: how much a polynomial's sum of squares falls without it. `values` are in sigmas, with NaN for none."""
    elapsed = (time_s - time_s.mean()) / max(float(np.ptp(time_s)), 1e-3)
    squares = np.zeros(len(time_s))
    for column in values.T:
        if len(rows := np.flatnonzero(np.isfinite(column))) > 2:
            design = np.vander(elapsed[rows], min(len(rows) - 1, len(rows) // 3 + 2, 6))
            hat = design @ np.linalg.pinv(design)
            squares[rows] += (column[rows] - hat @ column[rows]) ** 2 / np.maximum(1 - hat.diagonal(), 1e-9)
    return squares


def roughest_first(observed: Measurements, members: Index) -> tuple[Index, Index, Mask]:
    """Of rows in time order: the suspects; the rows that follow the fastest jumps; and one of two clusters."""
    seen, time_s = geometry_of(observed, members, 0.0), observed.time_s[members]
    values = np.column_stack(
        [
            seen.direction / seen.sigma_rad[:, None],
            seen.range_km / seen.sigma_km.clip(1e-6),
            seen.range_rate_km_s / seen.sigma_km_s,
        ]
    )
    known = np.nan_to_num(values)
    pace = np.linalg.norm(np.diff(known, axis=0), axis=1) / np.maximum(np.diff(time_s), 1e-3)
    breaks = np.argsort(-pace, kind="stable") + 1
    before, after = (np.linalg.norm(known - known[row], axis=1) for row in (breaks[0] - 1, breaks[0]))
    return np.argsort(-leave_one_out_squares(time_s, values), kind="stable"), breaks, before < after
