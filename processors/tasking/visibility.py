"""When objects are within a sensor's limits, lit, bright enough, and in a dark sky.

Each orbit is predicted every ten minutes and interpolated between. The search steps by the least time in which the
object could cross a limit, so it is quick far from one, and steps over no pass but those of a few seconds.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...schemas import Frame, Sensor
from ..astro import earth
from ..astro.constants import EARTH_RADIUS_KM, EARTH_RATE_RAD_S, J2, MU_KM3_S2
from ..astro.elements import to_cartesian
from ..astro.timescales import to_datetime
from ..dynamics.forces import sunlit_margin_km
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, minus, norm, plus, times, vec
from ..sensors.coverage import FieldOfView, field_angles, field_of_view, sky_is_dark
from ..sensors.measurement import moved_site, observer_rows, site_at
from .targets import Targets

_NODE_S, _SITE_S = 600.0, 10.0
_LEAST_STEP_S, _MOST_STEP_S, _EDGE_S = 4.0, 600.0, 0.05
_PREDICTIONS_AT_ONCE = 20_000


class Spans(NamedTuple):
    """By pass."""

    target: Index
    start_s: Array
    end_s: Array
    highest_s: Array


class _Window(NamedTuple):
    """Its times count from its start."""

    field: FieldOfView
    length_s: float
    sites: Array  # every _SITE_S
    to_sun: Array
    needs_light: bool


def site_rows(sensor: Sensor, time_s: Array) -> Array:
    """Of a sensor on the ground."""
    return observer_rows({0: sensor}, np.zeros(len(time_s), np.int64), time_s)


def visible_spans(targets: Targets, sensor: Sensor, start_s: float, end_s: float) -> Spans:
    """A pass that is under way at either end is cut there."""
    limit = math.nan if sensor.limiting_magnitude is None or sensor.kind == "radar" else sensor.limiting_magnitude
    reach_km = 1000 * 10 ** ((limit - targets.labels.standard_magnitude) / 5)
    found = [np.empty((0, 4))]
    for first_s, window in _windows(sensor, start_s, end_s):
        nodes_s = first_s + _NODE_S * np.arange(window.length_s // _NODE_S + 2)
        count, at_once = len(reach_km), max(_PREDICTIONS_AT_ONCE // len(nodes_s), 1)
        for first in range(0, count, at_once):
            some = np.arange(first, min(first + at_once, count))
            nodes = to_cartesian(targets.paths(some, nodes_s).reshape(-1, 6)).reshape(len(some), -1, 6)
            spans = _search(window, nodes, np.fmin(reach_km[some], window.field.farthest_km))
            found.append(spans + np.array([first, first_s, first_s, first_s]))
    target, *times_s = np.concatenate(found).T.copy()
    return Spans(target.astype(np.int64), *times_s)


def _windows(sensor: Sensor, start_s: float, end_s: float) -> Iterator[tuple[float, _Window]]:
    """All of the time for a radar, and each night for a telescope."""
    field = field_of_view(sensor, Frame(frame_id="", sensor_id="", time=to_datetime(start_s), observations=[]))
    time_s, optical = start_s + _SITE_S * np.arange((end_s - start_s) // _SITE_S + 2), sensor.kind == "optical"
    sites, sun_km = site_rows(sensor, time_s), earth.slow_terms(time_s)[:, earth.SUN_KM : earth.SUN_KM + 3]
    to_sun = sun_km / np.linalg.norm(sun_km, axis=1, keepdims=True)
    usable = [not optical or sky_is_dark(site, sun) for site, sun in zip(sites, to_sun, strict=True)]
    for first, after in np.flatnonzero(np.diff([False, *usable, False])).reshape(-1, 2).tolist():
        if (length_s := float(min(time_s[after - 1], end_s) - time_s[first])) > 0:
            yield float(time_s[first]), _Window(field, length_s, sites[first:after], to_sun[first:after], optical)


@inner
def _gravity_km_s2(position_km: Vec) -> Vec:
    r = norm(position_km)
    oblate, central = 1.5 * J2 * (EARTH_RADIUS_KM / r) ** 2, -MU_KM3_S2 / r**3
    x, y, z = times(position_km, central * (1 + oblate * (1 - 5 * (position_km[2] / r) ** 2)))
    return x, y, z + 2 * central * oblate * position_km[2]


@inner
def _hermite_part(node: Array, u: float, step_s: float) -> Vec:
    """One node's share of a quintic through two nodes' positions, velocities and accelerations."""
    position, rest = vec(node, 0), (1 - u) ** 3
    part = plus(times(position, rest * (1 + 3 * u + 6 * u * u)), vec(node, 3), rest * u * (1 + 3 * u) * step_s)
    return plus(part, _gravity_km_s2(position), rest * (u * step_s) ** 2 / 2)


@inner
def _clearance(window: _Window, nodes: Array, farthest_km: float, time_s: float) -> tuple[float, float]:
    """The least time to a limit, which is negative out of view and NaN after decay; and the elevation."""
    node, row, field = int(time_s / _NODE_S), int(time_s / _SITE_S + 0.5), window.field
    u = time_s / _NODE_S - node
    position = plus(_hermite_part(nodes[node], u, _NODE_S), _hermite_part(nodes[node + 1], 1 - u, -_NODE_S), 1.0)
    if math.isnan(position[0]):
        return math.nan, math.nan
    site = moved_site(site_at(window.sites[row]), (0.0, 0.0, 0.0), time_s - row * _SITE_S)
    line = minus(position, site.position_km)
    range_km, (elevation, off_sector, _) = norm(line), field_angles(field, site, line)
    margin_km = min(range_km * math.sin(min(elevation - field.lowest_rad, 1.5)), farthest_km - range_km)
    if field.nearest_km > 0:
        margin_km = min(margin_km, range_km - field.nearest_km)
    if field.highest_rad < math.pi / 2:
        margin_km = min(margin_km, range_km * math.sin(min(field.highest_rad - elevation, 1.5)))
    if field.half_sector_rad < math.pi:
        inside_rad = min(max(field.half_sector_rad - off_sector, -1.5), 1.5)
        margin_km = min(margin_km, range_km * math.cos(elevation) * math.sin(inside_rad))
    if window.needs_light:
        margin_km = min(margin_km, sunlit_margin_km(position, vec(window.to_sun[row], 0)))
    r = norm(position)
    return margin_km / (math.sqrt(2 * MU_KM3_S2 / r) + EARTH_RATE_RAD_S * r), elevation


@inner
def _edge_s(window: _Window, nodes: Array, farthest_km: float, outside_s: float, inside_s: float) -> float:
    while abs(inside_s - outside_s) > _EDGE_S:
        middle_s = (inside_s + outside_s) / 2
        if _clearance(window, nodes, farthest_km, middle_s)[0] > 0:
            inside_s = middle_s
        else:
            outside_s = middle_s
    return inside_s


@kernel
def _search(window: _Window, nodes: Array, farthest_km: Array) -> Array:
    """Rows of the object, and its pass's start, end and highest point."""
    spans, count = np.empty((len(nodes) * nodes.shape[1] * 2, 4)), 0
    for k in range(len(nodes)):
        time_s = before_s = 0.0
        inside, highest = False, 0.0
        while count < len(spans):
            clearance_s, elevation = _clearance(window, nodes[k], farthest_km[k], time_s)
            if clearance_s > 0 and not inside:
                spans[count, 0], spans[count, 1] = k, _edge_s(window, nodes[k], farthest_km[k], before_s, time_s)
                inside, highest = True, -math.inf
            if clearance_s > 0 and elevation > highest:
                highest, spans[count, 3] = elevation, time_s
            if inside and not (clearance_s > 0 and time_s < window.length_s):
                spans[count, 2] = (
                    time_s if clearance_s > 0 else _edge_s(window, nodes[k], farthest_km[k], time_s, before_s)
                )
                inside, count = False, count + 1
            if time_s >= window.length_s or math.isnan(clearance_s):
                break
            step_s = abs(clearance_s) / (2 if inside else 1)  # finer inside, for the highest point
            before_s, time_s = time_s, min(time_s + min(max(step_s, _LEAST_STEP_S), _MOST_STEP_S), window.length_s)
    return spans[:count]
