"""Where tracks are over the Earth."""

from datetime import UTC, datetime

import erfa
import numpy as np
from msgspec import Struct

from ..astro import earth
from ..astro.elements import to_cartesian
from ..astro.timescales import leap_seconds
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..kernels.arrays import Array, Index
from ..sensors.coverage import sun_direction

_J2000_UNIX_S = datetime(2000, 1, 1, 12, tzinfo=UTC).timestamp()
_AT_ONCE = 2000  # a whole catalog at once would make the cache of trajectories grow fourfold


class Positions(Struct):
    """Of the live tracks at one time, in columns."""

    unix_s: float
    sun_deg: list[float]  # the longitude and latitude at which it is overhead
    track_id: list[str]
    status: list[int]  # 0 tentative, 1 validated
    longitude_deg: list[float]
    latitude_deg: list[float]
    height_km: list[float]


def unix_seconds(time_s: Array) -> Array:
    """As plots take time."""
    return time_s - leap_seconds(time_s) + _J2000_UNIX_S


def catalog_time_s(catalog: Catalog) -> float:
    """The data's "now": its newest frame, or with none its newest epoch."""
    return catalog.newest_frame_s() or max(catalog.orbits["epoch_s"][catalog.rows()].tolist(), default=0.0)


def geodetic(positions_km: Array, time_s: Array) -> Array:
    """Longitude and latitude in degrees and height in km, on WGS84, from GCRF. One time may serve for all."""
    fixed_m = 1000 * (positions_km[:, None] @ earth.itrf_to_gcrf(time_s))[:, 0]
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, fixed_m)
    return np.column_stack([np.degrees(longitude), np.degrees(latitude), height_m / 1000])


def elements_after(catalog: Catalog, motion: Motion, rows: Index, elapsed_s: Array) -> Array:
    """Osculating, of each track's heaviest component, some time after its epoch."""
    elements = np.empty((len(rows), 6))
    for first in range(0, len(rows), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        orbits, mixtures = catalog.orbits[rows[some]], catalog.mixtures(rows[some])
        elements[some] = motion.paths(orbits, mixtures.mean[mixtures.offsets[:-1]], elapsed_s[some, None])[:, 0]
    return elements


def live_positions(catalog: Catalog, motion: Motion, longest_gap_s: float) -> Positions:
    rows, time_s = catalog.live_rows(), np.array([catalog_time_s(catalog)])
    rows = rows[np.abs(time_s - catalog.orbits["epoch_s"][rows]) <= longest_gap_s]
    positions_km = to_cartesian(elements_after(catalog, motion, rows, time_s - catalog.orbits["epoch_s"][rows]))[:, :3]
    known = np.isfinite(positions_km).all(axis=1)
    rows, sun = rows[known], geodetic(1e8 * np.array([sun_direction(time_s[0])]), time_s)[0, :2]
    return Positions(
        float(unix_seconds(time_s)[0]),
        sun.round(2).tolist(),
        [catalog.ids[row] for row in rows.tolist()],
        catalog.tracks["status"][rows].tolist(),
        *geodetic(positions_km[known], time_s).round(2).T.tolist(),
    )
