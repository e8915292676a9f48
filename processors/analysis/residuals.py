"""Signed residuals of the observations in tracks' logs, with today's calibration taken out.

Each is against the filter's orbit just after that observation.
"""

import math

import numpy as np
from msgspec import Struct

from ...schemas.sensors import Sensor, Sensors
from ..astro.elements import to_cartesian
from ..catalog.calibration_table import CalibrationTable
from ..catalog.tables import Catalog
from ..dynamics.secular import drift_all
from ..dynamics.short_period import osculating_of
from ..estimation.observation_log import LOGGED, row_count, unpacked
from ..kernels.arrays import Array, Index, Records
from ..kernels.vectors import wrapped
from ..sensors import measurement as m
from ..sensors.calibration import CLOCK
from ..sensors.quantities import stated_bias
from ..sensors.records import sensor_code
from .geography import unix_seconds

_OUTLIER_SIGMAS = 4.0
_ARCSEC = math.degrees(3600)
_QUANTITIES = (  # each one's name, and its unit for one of the tracker's
    *((name, _ARCSEC) for name in ("ra_arcsec", "dec_arcsec", "ra_rate_arcsec_s", "dec_rate_arcsec_s")),
    *(("az_arcsec", _ARCSEC), ("el_arcsec", _ARCSEC), ("range_m", 1000.0), ("range_rate_m_s", 1000.0)),
    *((f"{axis}_m", 1000.0) for axis in "xyz"),
    *((f"v{axis}_m_s", 1000.0) for axis in "xyz"),
)
_TRACKS_OF_A_SENSOR = 150


class ResidualSeries(Struct):
    """Measured minus computed, of one quantity of one sensor. Right ascension's are arcs on the sky."""

    sensor_id: str
    quantity: str
    unix_s: list[float]
    residual: list[float]
    outlier: list[bool]
    track_id: list[str]


def track_residuals(catalog: Catalog, sensors: Sensors, row: int) -> list[ResidualSeries]:
    return [one for name in sorted(sensors) for one in _residuals(catalog, sensors, name, np.array([row]))]


def sensor_residuals(catalog: Catalog, sensors: Sensors, sensor_id: str) -> list[ResidualSeries]:
    """Of a sample of the tracks that it has seen, spread evenly over the times at which it last looked at them."""
    rows = catalog.live_rows()
    passes = catalog.pass_logs.take(rows)
    seen_s = np.where(
        (passes["sensor"] == sensor_code(sensor_id)) & (passes["seen_passes"] > 0), passes["time_s"], -np.inf
    )
    last_s = seen_s.max(axis=1)
    rows = rows[np.argsort(-last_s)[: np.isfinite(last_s).sum()]]
    return _residuals(catalog, sensors, sensor_id, rows[:: len(rows) // _TRACKS_OF_A_SENSOR + 1])


def _residuals(catalog: Catalog, sensors: Sensors, sensor_id: str, rows: Index) -> list[ResidualSeries]:
    logs = {catalog.ids[row]: unpacked(catalog.logs[row])[1] for row in rows.tolist() if row_count(catalog.logs[row])}
    log = np.concatenate([np.empty(0, LOGGED), *logs.values()])
    track_ids, own = np.repeat(list(logs), [len(one) for one in logs.values()]), log["sensor"] == sensor_code(sensor_id)
    if sensor_id not in sensors or not own.any():
        return []
    order = np.flatnonzero(own)[np.argsort(log["time_s"][own], kind="stable")]
    log, track_ids, sensor = log[order], track_ids[order], sensors[sensor_id]
    calibration = catalog.table(CalibrationTable).solved(sensors).of(sensor_id, catalog.sensors.get(sensor_id))
    bias = stated_bias(sensor) + calibration.bias
    time_s = log["time_s"] - bias[CLOCK]
    time_sigma_s = np.hypot(log["time_sigma_s"], calibration.sigma[CLOCK])
    computed, later = _computed(log, sensor, time_s), _computed(log, sensor, time_s + time_sigma_s)

    series = []
    for quantity, (name, unit) in enumerate(_QUANTITIES):
        row, slot = np.nonzero(log["quantity"] == quantity)
        apart = np.array([log["value"][row, slot], later[row, quantity]]) - computed[row, quantity]
        residual, timing_sigma = wrapped(apart) if quantity in (m.RA, m.AZ) else apart
        arc = np.cos(computed[row, m.DEC]) if quantity in (m.RA, m.RA_RATE) else 1.0
        residual = residual * arc - bias[quantity]
        sigma = arc * np.hypot(log["sigma"][row, slot] * calibration.applied_noise_scale[quantity], timing_sigma)
        if len(row):
            columns = (
                unix_seconds(time_s[row]).round(3),
                (unit * residual).round(4),
                np.abs(residual) > _OUTLIER_SIGMAS * sigma,
            )
            series.append(ResidualSeries(sensor_id, name, *(column.tolist() for column in (*columns, track_ids[row]))))
    return series


def _computed(log: Records, sensor: Sensor, time_s: Array) -> Array:
    sites = m.observer_rows({0: sensor}, np.zeros(len(log), np.int64), time_s, log)
    elements = osculating_of(drift_all(log["elements"].astype(float), time_s - log["time_s"]))
    return m.measure_each(to_cartesian(elements), sites, log["two_way"] > 0)
