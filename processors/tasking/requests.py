"""A user's question about what to observe: checked, and put to the tracks and the pool."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ...schemas import InputError, Mount, Sensor, Settings
from ...schemas.fields import as_utc
from ...schemas.sensors import Sensors, unknown_sensor
from ..astro.constants import DAY_S, HOUR_S
from ..astro.timescales import to_seconds
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..initiation.pool import Pool
from ..kernels.arrays import Index
from ..sensors.detectability import sensitivity_of
from ..sensors.records import SensorRecord
from .priority import Instrument
from .targets import CandidateTargets, Targets, TrackTargets

MOST_HOURS = 240


def sited_sensor(sensors: Sensors, sensor_id: str) -> Sensor:
    if sensor_id not in sensors:
        raise unknown_sensor(sensor_id)
    if sensors[sensor_id].latitude_deg is None:
        raise InputError(f"sensor {sensor_id} has no site in the sensors file. Name one that has.")
    return sensors[sensor_id]


def instrument_of(catalog: Catalog, sensors: Sensors, sensor_id: str, mount: Mount | None) -> Instrument:
    sensor, record = sited_sensor(sensors, sensor_id), catalog.sensors.get(sensor_id, SensorRecord())
    return Instrument(sensor, mount or Mount(), sensitivity_of(record, sensor.kind))


def span_s(start: datetime, hours: float) -> tuple[float, float]:
    if not 0 < hours <= MOST_HOURS:
        raise InputError(f"hours cannot be {hours:g}. Give a number above 0, up to {MOST_HOURS}.")
    if not 1957 <= start.year < 2200:
        raise InputError(f"passes cannot start in the year {start.year}. Give a time near the catalog's.")
    return to_seconds(as_utc(start)), to_seconds(as_utc(start)) + hours * HOUR_S


def predictable_rows(catalog: Catalog, settings: Settings, time_s: float, track_ids: Sequence[str] | None) -> Index:
    """Of some tracks, or of all live ones. Those too far from their epochs are left out."""
    if unknown := [name for name in track_ids or () if catalog.find(name) is None]:
        raise InputError(f"there is no track {unknown[0]}. Check its id against the catalog.")
    rows = catalog.live_rows() if track_ids is None else catalog.rows_for(track_ids)
    return rows[np.abs(time_s - catalog.orbits["epoch_s"][rows]) <= settings.orbits.max_gap_days * DAY_S]


def targets_of(
    catalog: Catalog, motion: Motion, settings: Settings, time_s: float, track_ids: Sequence[str] | None
) -> list[Targets]:
    """Some tracks, or all live ones and the pool."""
    rows = catalog.in_order(np.unique(predictable_rows(catalog, settings, time_s, track_ids)))
    tracks = TrackTargets(catalog, motion, rows[~motion.cartesian(catalog.orbits[["model"]][rows])], time_s)
    return [tracks] if track_ids is not None else [tracks, CandidateTargets(catalog.table(Pool), settings.initiation)]
