"""Which tracks a scan could concern: a cheap, generous bound over the whole catalog, before any exact prediction.

Each track has an error envelope along an arc of an ellipse that was exact at some time nearby. These are only a cache:
they let through more tracks than matter, so results do not depend on when they were made. Each sensor
also has a schedule of when each track could next come within its range, and passes over the track until then.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.constants import DAY_S, ESCAPE_KM_S, HOUR_S
from ..astro.elements import (
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    P,
    Q,
    ahead,
    plane_axes,
    position_velocity,
    semi_major_axis_km,
    six,
)
from ..catalog.tables import Catalog
from ..dynamics.element_errors import position_sigmas
from ..dynamics.motion import Motion
from ..dynamics.secular import oblateness
from ..estimation.mixtures import Mixtures
from ..estimation.prediction import Prediction, predict
from ..kernels.arrays import Array, Index, Mask, Records
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.threads import in_parts
from ..kernels.vectors import Vec, dot, minus, norm, plus, vec, vec_at, wrap
from ..sensors.coverage import UNLIMITED_RANGE_KM, FieldOfView, may_touch
from ..sensors.geometry import POINT, RAY, ObservationGeometry
from ..sensors.measurement import Site, site_at
from ..sensors.scans import Scan
from .gating import along_track_gate_sigmas, gate_sigmas

_WINDOW_S = 2 * HOUR_S
# Sensors that report late each keep a window in use, and the search for a wrong clock needs a day of them.
_WINDOWS_KEPT, _ENVELOPES_KEPT = 6, 400_000
_BATCH = 8192
_SLACK_KM = 25.0  # for process noise within a window, and the edge of a field
_TIDE_PER_S2 = 2e-13  # of the Sun and Moon together
_MAX_BALLS = 64  # a power of two
_TILT_RAD = 0.004  # of the vertical, from the line through the Earth's centre
_NARROW_RAD = 0.5  # a cone's radius
_SCHEDULE_SLACK_KM = 150.0  # a schedule serves any scan whose observations need less than this
_SITE_KM_S = 0.47
_WORTH_SLEEPING_KM = 300.0  # out of the plane: nearer than this, the phase may give a longer wait
# An envelope's columns, after its six elements.
_TIME_S, _ALONG_RAD, _RANGING_RAD, _GROWTH_RAD_S, _CROSS_KM, _AXIS_KM, _ECCENTRICITY, _OBLATENESS = range(6, 14)
_F, _G, _NORMAL, _ENVELOPE_SIZE = 14, 17, 20, 23
_FROM_S, _UNTIL_S = 0, 1  # a schedule's columns, counted from its window's start
_NO_SCHEDULE: Records = np.empty((0, 2), np.float32)


class _Window(NamedTuple):
    envelopes: Array
    cache_versions: Index
    schedules: dict[str, Records]  # by sensor and row: from when until when the track is out of range


class _ScanExtent(NamedTuple):
    """When a scan's observations were made, and the gate that the least precise one needs."""

    time_s: float
    span_s: float
    margin_rad: float
    margin_km: float
    ranging: bool


class Screen:
    def __init__(self, catalog: Catalog, motion: Motion, settings: OrbitSettings, gate: float) -> None:
        self._catalog, self._motion, self._settings, self._gate = catalog, motion, settings, gate
        self._windows: OrderedDict[int, _Window] = OrderedDict()

    def nearby_rows(self, scan: Scan, geometry: ObservationGeometry, field: FieldOfView, on_ground: bool) -> Index:
        """The rows of the tracks that may be in the scan's coverage, or at one of its observations."""
        window, extent = self._current_window(scan.time_s), _extent_of(geometry, scan.time_s, math.sqrt(self._gate))
        outside = _outside(field, scan.site_row, geometry) if scan.has_coverage else np.ones(len(geometry.kind), bool)
        near = np.zeros(len(self._catalog), bool)

        def mark(one: FieldOfView, schedule: Records) -> None:
            def work(part: slice) -> None:
                _mark_touching(window.envelopes[part], one, scan.site_row, extent, schedule[part], near[part])

            in_parts(work, len(near), 0.02 if len(schedule) else 0.1)

        if scan.has_coverage:
            mark(field, _schedule(window, scan.sensor_id, field, extent) if on_ground else _NO_SCHEDULE)
        if outside.any():
            mark(_enclosing_field(geometry, outside, on_ground), _NO_SCHEDULE)
        rows = near.nonzero()[0]
        return self._catalog.in_order(rows[self._is_predictable(rows, scan.time_s)])

    def remember(self, rows: Index, prediction: Prediction) -> None:
        """Take fresh envelopes from a scan's prediction. An update narrows a track, so they still hold after it."""
        self._fill(self._windows[math.floor(prediction.time_s / _WINDOW_S)], rows, prediction)

    def _current_window(self, time_s: float) -> _Window:
        catalog, number = self._catalog, math.floor(time_s / _WINDOW_S)
        window = self._windows.pop(number, None) or _Window(np.empty((0, _ENVELOPE_SIZE)), np.empty(0, np.int64), {})
        if (added := len(catalog.cache_versions) - len(window.cache_versions)) > 0:
            envelopes = np.concatenate([window.envelopes, np.full((added, _ENVELOPE_SIZE), math.nan)])
            window = _Window(envelopes, np.concatenate([window.cache_versions, np.zeros(added, np.int64)]), {})
        self._windows[number] = window
        if len(self._windows) > max(_WINDOWS_KEPT, min(_ENVELOPES_KEPT // max(len(catalog), 1), 4 * _WINDOWS_KEPT)):
            self._windows.popitem(last=False)

        stale = (window.cache_versions != catalog.cache_versions).nonzero()[0]
        if len(stale):
            middle_s = (number + 0.5) * _WINDOW_S
            window.envelopes[stale], window.cache_versions[stale] = math.nan, catalog.cache_versions[stale]
            stale = stale[self._is_predictable(stale, middle_s, _WINDOW_S)]
            for start in range(0, len(stale), _BATCH):
                rows = stale[start : start + _BATCH]
                prediction = predict(
                    self._motion, catalog.orbits.take(rows), catalog.mixtures(rows), middle_s, self._settings
                )
                self._fill(window, rows, prediction)
        return window

    def _is_predictable(self, rows: Index, time_s: float, grace_s: float = 0.0) -> Mask:
        gap_s = np.abs(self._catalog.orbits["epoch_s"][rows] - time_s)
        return self._catalog.is_tracked(rows) & (gap_s <= self._settings.max_gap_days * DAY_S + grace_s)

    def _fill(self, window: _Window, rows: Index, prediction: Prediction) -> None:
        cartesian = self._motion.cartesian(self._catalog.orbits.take(rows))
        _fill_envelopes(
            window.envelopes, rows, cartesian, prediction.mixtures, prediction.elements, prediction.time_s, self._gate
        )
        window.cache_versions[rows] = self._catalog.cache_versions[rows]
        for schedule in window.schedules.values():
            schedule[rows, _UNTIL_S] = -math.inf


def _schedule(window: _Window, sensor_id: str, field: FieldOfView, extent: _ScanExtent) -> Records:
    needed_km = extent.margin_km + extent.margin_rad * field.farthest_km + extent.span_s * ESCAPE_KM_S
    if not (sensor_id and field.radius_rad > _NARROW_RAD and needed_km < _SCHEDULE_SLACK_KM):
        return _NO_SCHEDULE
    if sensor_id not in window.schedules:
        window.schedules[sensor_id] = np.full((len(window.envelopes), 2), -math.inf, np.float32)
    return window.schedules[sensor_id]


@kernel
def _extent_of(geometry: ObservationGeometry, time_s: float, sigmas: float) -> _ScanExtent:
    span_s = sigma_rad = sigma_km = 0.0
    ranging = True
    for j in range(len(geometry.kind)):
        span_s, ranging = max(span_s, abs(geometry.elapsed_s[j])), ranging and geometry.kind[j] == POINT
        sigma_rad, sigma_km = max(sigma_rad, geometry.sigma_rad[j]), max(sigma_km, geometry.sigma_km[j])
    return _ScanExtent(time_s, span_s, sigmas * sigma_rad, sigmas * sigma_km, ranging)


def _enclosing_field(geometry: ObservationGeometry, chosen: Mask, on_ground: bool) -> FieldOfView:
    """The least field, or nearly, that holds some observations."""
    direction, range_km = geometry.direction[chosen], geometry.range_km[chosen]
    axis, radius_rad = direction.sum(axis=0), math.pi
    if np.linalg.norm(axis) > 1e-6:  # not so with NaN
        axis /= np.linalg.norm(axis)
        radius_rad = math.acos(np.clip((direction @ axis).min(), -1.0, 1.0))
    nearest_km, farthest_km = (
        (0.0, UNLIMITED_RANGE_KM) if np.isnan(range_km).any() else (range_km.min(), range_km.max())
    )
    lowest_rad = math.radians(-10) if on_ground and not (geometry.kind[chosen] == POINT).any() else -math.pi / 2
    x, y, z = np.nan_to_num(axis).tolist()
    return FieldOfView(
        0.0, math.pi, lowest_rad, math.pi / 2, float(nearest_km), float(farthest_km), (x, y, z), radius_rad
    )


@kernel
def _outside(field: FieldOfView, site_row: Array, geometry: ObservationGeometry) -> Mask:
    """Observations that the stated coverage does not hold. They are associated all the same."""
    site, outside = site_at(site_row), np.ones(len(geometry.kind), np.bool_)
    for j in range(len(outside)):
        if geometry.kind[j] in (POINT, RAY):
            range_km = geometry.range_km[j] if geometry.kind[j] == POINT else field.farthest_km
            place = plus(site.position_km, vec(geometry.direction[j], 0), range_km)
            outside[j] = not may_touch(field, site, place, 5 + 4 * geometry.sigma_rad[j] * range_km)
    return outside


@kernel
def _fill_envelopes(
    envelopes: Array, rows: Index, cartesian: Mask, mixtures: Mixtures, elements: Array, time_s: float, gate: float
) -> None:
    for track in range(len(rows)):
        first, envelope = mixtures.offsets[track], envelopes[rows[track]]
        if first == mixtures.offsets[track + 1]:
            continue  # no prediction now; the old envelope may serve at another time
        middle = six(elements[first])
        for k in range(6):
            envelope[k] = middle[k]
        axis_km, e = semi_major_axis_km(middle[MEAN_MOTION]), min(math.hypot(middle[EX], middle[EY]), 0.99)
        along_rad = ranging_rad = growth_rad_s = cross_km = 0.0
        for c in range(first, mixtures.offsets[track + 1]):
            orbit, sigmas = six(elements[c]), gate_sigmas(mixtures.weight[c], gate) + 0.5
            sigma_rad, sigma_km = position_sigmas(orbit, mixtures.root[c])
            faster_rad_s = abs(orbit[MEAN_MOTION] - middle[MEAN_MOTION])
            apart = faster_rad_s / middle[MEAN_MOTION]
            for k in range(EX, LONGITUDE):
                apart += 2 * abs(orbit[k] - middle[k])
            ahead_rad = abs(wrap(orbit[LONGITUDE] - middle[LONGITUDE]))
            along_rad = max(along_rad, ahead_rad + sigmas * sigma_rad)
            ranging_rad = max(
                ranging_rad,
                ahead_rad + along_track_gate_sigmas(1.1 * mixtures.weight[c], sigma_rad, gate, True) * sigma_rad,
            )
            growth_rad_s = max(growth_rad_s, faster_rad_s + sigmas * mixtures.root[c, MEAN_MOTION, MEAN_MOTION])
            cross_km = max(cross_km, axis_km * (1 + e) * apart + sigmas * sigma_km)
        envelope[_TIME_S], envelope[_ALONG_RAD], envelope[_RANGING_RAD], envelope[_GROWTH_RAD_S] = (
            time_s,
            along_rad,
            ranging_rad,
            growth_rad_s,
        )
        envelope[_CROSS_KM] = math.inf if cartesian[track] else cross_km
        envelope[_AXIS_KM], envelope[_ECCENTRICITY], envelope[_OBLATENESS] = axis_km, e, oblateness(middle)
        f, g, normal = plane_axes(middle[P], middle[Q])
        for k in range(3):
            envelope[_F + k], envelope[_G + k], envelope[_NORMAL + k] = f[k], g[k], normal[k]


@kernel
def _mark_touching(
    envelopes: Array, field: FieldOfView, site_row: Array, extent: _ScanExtent, schedule: Records, near: Mask
) -> None:
    site, now_s = site_at(site_row), extent.time_s % _WINDOW_S
    site_km, moving_km = norm(site.position_km), extent.span_s * norm(site.velocity_km_s)
    floor_km = _floor_km(field, site_km)
    for row in range(len(near)):
        if len(schedule) and schedule[row, _FROM_S] <= now_s < schedule[row, _UNTIL_S]:
            continue
        if near[row] or not envelopes[row, _CROSS_KM] < math.inf:
            near[row] |= envelopes[row, _CROSS_KM] == math.inf
            continue
        clear_s = _clear_s(envelopes[row], field, site, extent.time_s) if len(schedule) else 0.0
        if clear_s > 0:
            schedule[row, _FROM_S], schedule[row, _UNTIL_S] = now_s - clear_s, now_s + clear_s
            continue
        n, axis_km, e = envelopes[row, MEAN_MOTION], envelopes[row, _AXIS_KM], envelopes[row, _ECCENTRICITY]
        elapsed_s = extent.time_s - envelopes[row, _TIME_S]
        lowest_km, highest_km = axis_km * (1 - e), axis_km * (1 + e)
        cross_km = _width_km(envelopes[row], abs(elapsed_s) + extent.span_s) + extent.margin_km + moving_km
        cross_km += extent.margin_rad * min(highest_km + site_km, field.farthest_km)
        if lowest_km - site_km - cross_km > field.farthest_km or highest_km + cross_km < floor_km:
            continue
        centre, radius_km = _bounding_ball(field, site, lowest_km - cross_km, highest_km + cross_km)
        radius_km += cross_km
        aside_km = abs(dot(vec_at(envelopes, row, _NORMAL), centre))
        if aside_km > radius_km:
            continue

        half_rad = _half_length_rad(envelopes[row], abs(elapsed_s) + extent.span_s, extent.ranging)
        half_rad = min(half_rad + n * extent.span_s, math.pi)
        longitude = envelopes[row, LONGITUDE] + n * elapsed_s
        # The ball cuts the orbit's plane in a disc. A true longitude is within 3 e of the mean one, for e under 0.5.
        x, y = dot(vec_at(envelopes, row, _F), centre), dot(vec_at(envelopes, row, _G), centre)
        disc = math.sqrt((radius_km**2 - aside_km**2) / (x * x + y * y))
        if (
            disc < 0.8
            and e < 0.5
            and abs(wrap(math.atan2(y, x) - longitude)) > disc * (1 + 0.3 * disc**2) + half_rad + 3 * e
        ):
            continue
        near[row] = _arc_touches(envelopes[row], field, site, n * elapsed_s, half_rad, cross_km)


@inner
def _floor_km(field: FieldOfView, site_km: float) -> float:
    """The least distance of a field from the Earth's centre."""
    outward_km = site_km * math.sin(max(field.lowest_rad - _TILT_RAD, -math.pi / 2))
    range_km = min(max(-outward_km, field.nearest_km), field.farthest_km)
    return math.sqrt(max(site_km**2 + 2 * outward_km * range_km + range_km**2, 0.0))


@inlined
def _width_km(envelope: Array, elapsed_s: float) -> float:
    """An ellipse leaves out J2, whose effect grows with every radian travelled, and the tides."""
    perturbation = envelope[_OBLATENESS] * (3 + 2 * envelope[MEAN_MOTION] * elapsed_s) + _TIDE_PER_S2 * elapsed_s**2
    return envelope[_CROSS_KM] + envelope[_AXIS_KM] * (1 + envelope[_ECCENTRICITY]) * perturbation + _SLACK_KM


@inlined
def _km_per_rad(envelope: Array) -> float:
    """Along the orbit at perigee, where it is most."""
    e = envelope[_ECCENTRICITY]
    return envelope[_AXIS_KM] * math.sqrt((1 + e) / (1 - e))


@inlined
def _half_length_rad(envelope: Array, elapsed_s: float, ranging: bool) -> float:
    grown_rad = envelope[_GROWTH_RAD_S] * elapsed_s + envelope[_OBLATENESS] * (
        2 + 5 * envelope[MEAN_MOTION] * elapsed_s
    )
    return envelope[_RANGING_RAD if ranging else _ALONG_RAD] + grown_rad


@inlined
def _clear_s(envelope: Array, field: FieldOfView, site: Site, time_s: float) -> float:
    """For how long before and after this a track is surely out of a ground site's range: by height, plane or phase."""
    n, axis_km, e = envelope[MEAN_MOTION], envelope[_AXIS_KM], envelope[_ECCENTRICITY]
    elapsed_s, site_km = time_s - envelope[_TIME_S], norm(site.position_km)
    width_km = _width_km(envelope, _WINDOW_S) + _SCHEDULE_SLACK_KM
    reach_km = field.farthest_km + width_km
    if axis_km * (1 - e) - site_km > reach_km:
        return _WINDOW_S
    aside_km = abs(dot(vec(envelope, _NORMAL), site.position_km)) - reach_km
    if aside_km > _WORTH_SLEEPING_KM:
        return aside_km / _SITE_KM_S
    km_per_rad = _km_per_rad(envelope)
    half_rad = max(_half_length_rad(envelope, _WINDOW_S, False), _half_length_rad(envelope, _WINDOW_S, True))
    position, _ = position_velocity(ahead(six(envelope), n * elapsed_s))
    apart_km = norm(minus(position, site.position_km)) - reach_km - half_rad * km_per_rad
    return max(apart_km / (n * km_per_rad + _SITE_KM_S), aside_km / _SITE_KM_S)


@inner
def _bounding_ball(field: FieldOfView, site: Site, lowest_km: float, highest_km: float) -> tuple[Vec, float]:
    """A ball round the part of a field that lies between two distances from the Earth's centre."""
    site_km2 = dot(site.position_km, site.position_km)
    if field.radius_rad > _NARROW_RAD or lowest_km**2 <= site_km2:
        return site.position_km, field.farthest_km
    outward_km, swing_km = dot(site.position_km, field.axis), math.sqrt(site_km2) * field.radius_rad
    most, least = outward_km + swing_km, outward_km - swing_km
    nearest_km = math.sqrt(most**2 + lowest_km**2 - site_km2) - most
    farthest_km = math.sqrt(least**2 + highest_km**2 - site_km2) - least
    centre = plus(site.position_km, field.axis, (nearest_km + farthest_km) / 2)
    return centre, (farthest_km - nearest_km) / 2 + farthest_km * field.radius_rad


@inner
def _arc_touches(
    envelope: Array, field: FieldOfView, site: Site, ahead_rad: float, half_rad: float, cross_km: float
) -> bool:
    """Try one ball round the whole arc, and halve whatever touches, down to balls as wide as the envelope."""
    km_per_rad = _km_per_rad(envelope)
    finest_rad = max(cross_km, 0.02 * envelope[_AXIS_KM]) / km_per_rad
    first, count, step_rad = 0, _MAX_BALLS, half_rad / _MAX_BALLS
    while first < _MAX_BALLS:
        position, _ = position_velocity(ahead(six(envelope), ahead_rad - half_rad + (2 * first + count) * step_rad))
        if not may_touch(field, site, position, cross_km + count * step_rad * km_per_rad):
            first += count
            count = first & -first  # the largest part that begins there
        elif count == 1 or count * step_rad <= finest_rad:
            return True
        else:
            count //= 2
    return False
