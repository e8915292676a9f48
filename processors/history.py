"""Each track's last few detections and misses, so that its status can be explained."""

import math

import numpy as np

from ..schemas import Look
from .arrays import Array, Index
from .association.loci import Loci
from .catalog import HISTORY, REMEMBERED_LOOKS, Catalog, sensor_code
from .compiled import kernel
from .orbit.constants import LIGHT_KM_S
from .orbit.elements import MOTION, ahead, position_velocity, six
from .orbit.timescales import to_datetime
from .orbit.vectors import cross, dot, minus, norm, plus, vec
from .validation.sequential import probability_valid


@kernel
def residuals(elements: Array, loci: Loci, tracklets: Index) -> Array:
    """Of each tracklet's lead observation: the angle in degrees, and measured less predicted range."""
    found = np.empty((len(tracklets), 2))
    for k, j in enumerate(tracklets):
        position, velocity = position_velocity(ahead(six(elements[k]), elements[k, MOTION] * loci.elapsed_s[j]))
        line, direction = minus(position, vec(loci.origin_km[j], 0)), vec(loci.direction[j], 0)
        line = plus(line, velocity, -norm(line) / LIGHT_KM_S)
        found[k, 0] = math.degrees(math.atan2(norm(cross(line, direction)), dot(line, direction)))
        found[k, 1] = loci.range_km[j] - norm(line)
    return found


def record_looks(
    catalog: Catalog, rows: Index, sensor_id: str, time_s: float, probability: Array, errors: Array
) -> None:
    """After their validity is updated. `probability` is that of the association, and zero for a miss."""
    looks = np.empty(len(rows), HISTORY)
    looks["time_s"], looks["sensor"], looks["probability"] = time_s, sensor_code(sensor_id), probability
    looks["log_odds"], looks["residuals"] = catalog.tracks["log_odds"][rows], errors
    catalog.history[rows, catalog.tracks["recorded"][rows] % REMEMBERED_LOOKS] = looks
    catalog.tracks["recorded"][rows] += 1


def looks_of(catalog: Catalog, row: int) -> list[Look]:
    """In the order they were taken in."""
    names = {sensor_code(sensor_id): sensor_id for sensor_id in catalog.sensors}
    count = int(catalog.tracks["recorded"][row])
    looks = catalog.history[row, np.arange(max(count - REMEMBERED_LOOKS, 0), count) % REMEMBERED_LOOKS]
    return [
        Look(
            to_datetime(float(look["time_s"])),
            names.get(int(look["sensor"]), ""),
            bool(look["probability"] > 0),
            round(float(look["probability"]), 4),
            round(float(valid), 6),
            *(None if math.isnan(error) else round(error, 6) for error in look["residuals"].tolist()),
        )
        for look, valid in zip(looks, probability_valid(looks["log_odds"]), strict=True)
    ]
