"""How early or late an object was against its catalog entry, and how far off that entry's path."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Frame, Observation, Sensor
from ..astro.constants import DAY_S, LIGHT_KM_S
from ..catalog.tables import Catalog
from ..dynamics.element_sets import sgp4_gcrf
from ..sensors.calibration import Calibration
from ..sensors.geometry import POINT, RAY, geometry_of
from ..sensors.scans import scans_of

_STEPS = 6


class EntryOffset(NamedTuple):
    late_s: float  # along its orbit
    off_km: float  # what is left: across the line of sight, or in space if the range was measured
    off_deg: float
    entry_age_days: float


def entry_offset(
    catalog: Catalog, row: int, sensor: Sensor, calibration: Calibration, frame: Frame, observation: Observation
) -> EntryOffset | None:
    """None if the track has no element set for an entry, or the observation has no direction."""
    scan = next(scans_of(replace(frame, observations=[observation], coverage=None), sensor, calibration))
    seen, entry = geometry_of(scan.observed, scan.representative, 0.0), catalog.tracks[row]
    if not (entry["entry"][0] > 0 and seen.kind[0] in (POINT, RAY)):
        return None
    time_s, direction, late_s = float(seen.elapsed_s[0]), seen.direction[0], 0.0
    # With no range, only what lies across the line of sight is known.
    known = np.eye(3) - np.outer(direction, direction) * (seen.kind[0] == RAY)
    for _ in range(_STEPS):
        state = sgp4_gcrf(entry["entry"][None].copy(), np.array([entry["entry_epoch_s"]]), np.array([time_s - late_s]))[
            0
        ]
        line = state[:3] - seen.origin_km[0]
        range_km = float(np.linalg.norm(line))
        line -= state[3:] * range_km / LIGHT_KM_S * (observation.position_km is None)
        apart_km, velocity = known @ (line - direction * np.nan_to_num(seen.range_km[0])), known @ state[3:]
        if not math.isfinite(step_s := float(apart_km @ velocity / (velocity @ velocity))):
            return None
        late_s += step_s
    off_km = float(np.linalg.norm(apart_km - step_s * velocity))
    age_days = (time_s - float(entry["entry_epoch_s"])) / DAY_S
    return EntryOffset(late_s, off_km, math.degrees(math.atan2(off_km, range_km)), age_days)
