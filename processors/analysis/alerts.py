"""What an analyst should keep in sight. It comes from the catalog, so no run of routine events can push it out."""

from datetime import datetime

import numpy as np
from msgspec import Struct

from ..astro.constants import DAY_S
from ..astro.timescales import to_datetime
from ..catalog.tables import MERGED, Catalog
from ..kernels.arrays import Array
from ..sensors.records import SensorRecord
from .breakups import Breakup, breakups_of
from .geography import catalog_time_s

_BURNS_S, _REENTRIES_S = 7 * DAY_S, 3 * DAY_S  # how long each stays in sight, once it has happened


class TrackAlert(Struct):
    track_id: str
    name: str
    time: datetime


class Alerts(Struct):
    sensors: dict[str, str]  # what is wrong with each sick one
    breakups: list[Breakup]
    burns: list[TrackAlert]  # the nearest in time first
    reentries: list[TrackAlert]  # likewise, past and predicted


def diagnosis_of(sensor_id: str, record: SensorRecord) -> str | None:
    """What is wrong with a sensor, and what to do."""
    if record.problem:
        return record.problem[0].upper() + record.problem[1:]
    if not record.healthy:
        return (
            f"Sensor {sensor_id} sees almost nothing of what it should, so its misses are not counted. "
            "Check its sky and its pointing."
        )
    if offset_s := record.clock_offset_s:
        return (
            f"Sensor {sensor_id}'s clock is about {abs(offset_s):.1f} s {'fast' if offset_s > 0 else 'slow'}. "
            "That is being taken out; set the clock, or give `bias.time_s` in the sensors file."
        )
    return None


def alerts_of(catalog: Catalog) -> Alerts:
    rows, now_s = catalog.rows(), catalog_time_s(catalog)
    rows = rows[catalog.tracks["status"][rows] != MERGED]

    def since(time_s: Array, oldest_s: float) -> list[TrackAlert]:
        recent = np.flatnonzero((time_s != 0) & (time_s > oldest_s))
        return [
            TrackAlert(catalog.ids[rows[k]], catalog.identities[rows[k]].name, to_datetime(round(time_s[k])))
            for k in recent[np.argsort(np.abs(time_s[recent] - now_s), kind="stable")].tolist()
        ]

    return Alerts(
        {name: text for name, one in sorted(catalog.sensors.items()) if (text := diagnosis_of(name, one))},
        breakups_of(catalog),
        since(catalog.tracks["maneuvered_s"][rows], now_s - _BURNS_S),
        since(catalog.orbits["reentry_s"][rows], now_s - _REENTRIES_S),
    )
