"""Each track's last few detections and misses, so that its status can be explained."""

import math

import numpy as np

from ...schemas import Look
from ..astro.timescales import to_datetime
from ..kernels.arrays import Array, Index, Records
from ..sensors.records import sensor_code
from .tables import HISTORY, HISTORY_LENGTH, Catalog, probability_valid


def record_looks(
    catalog: Catalog, rows: Index, sensor_id: str, time_s: float, probability: Array, errors: Array
) -> None:
    """After their validity is updated. `probability` is that of the association, and zero for a miss."""
    looks = np.empty(len(rows), HISTORY)
    looks["time_s"], looks["sensor"], looks["probability"] = time_s, sensor_code(sensor_id), probability
    looks["log_odds"], looks["residuals"] = catalog.tracks["log_odds"][rows], errors
    catalog.history.put_one_each(rows, catalog.tracks["history_count"][rows] % HISTORY_LENGTH, looks)
    catalog.tracks["history_count"][rows] += 1


def history_in_order(catalog: Catalog, row: int) -> Records:
    """The ring, from the oldest look that it holds."""
    count = int(catalog.tracks["history_count"][row])
    return catalog.history.take(row)[np.arange(max(count - HISTORY_LENGTH, 0), count) % HISTORY_LENGTH]


def looks_of(catalog: Catalog, row: int) -> list[Look]:
    """In the order they were taken in."""
    names = {sensor_code(sensor_id): sensor_id for sensor_id in catalog.sensors}
    looks = history_in_order(catalog, row)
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
