"""An ephemeris, of whatever format, as the few states that the observations need."""

import bisect
import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..commands import CatalogEntry
from ..errors import InputError
from .histories import Span, share_out
from .remarks import Caveat, Lines
from .states import LOCAL_FRAMES, Identity, LowerCovariance, catalog_entry, state_fields
from .time_scales import seconds_between

_GM_KM3_S2, _EARTH_KM, _J2, _EARTH_RATE_RAD_S = 398600.4418, 6378.137, 1.08263e-3, 7.292115e-5
_NODES = 11  # of the polynomial that gives a velocity
_WORST_VELOCITY_KM_S = 1e-3
_LEAST_BURN_KM_S, _LEAST_TILT_RAD = 2e-4, 1e-4  # over what the Sun, the Moon and the finer gravity do in a day


class Point(NamedTuple):
    epoch: datetime
    line: int
    numbers: Sequence[float]  # the position in km, and perhaps the velocity in km/s


class Ephemeris(NamedTuple):
    """One segment: a stretch of one object's path."""

    identity: Identity
    frame: str
    points: list[Point]
    covariances: Sequence[tuple[datetime, LowerCovariance]] = ()
    created: datetime | None = None
    frame_epoch: datetime | None = None


class Chosen(NamedTuple):
    entry: CatalogEntry
    span: Span


def checked_point(line: int, epoch: datetime, numbers: Sequence[float]) -> Point:
    if not 6350 <= math.hypot(*numbers[:3]) < 1e9 or math.hypot(*numbers[3:]) > 1e4:
        raise InputError("the state is inside the Earth, or too far or too fast for an orbit. Check its units.")
    return Point(epoch, line, numbers)


def states_near(segments: Sequence[Ephemeris], times: Sequence[datetime]) -> Lines[Chosen]:
    """For the sorted `times`: the state nearest the first, and another for each later segment or burn.

    Between burns the filter carries the orbit, so that what observations have taught it is kept.
    With no times, it is the state nearest the file's creation, or else its last.
    """
    segments = _in_order(segments)
    if not segments:
        return
    spans = [(segment.points[0].epoch, segment.points[-1].epoch) for segment in segments]
    starts = {start for start, _ in spans}
    for position, its_times in share_out(spans, times or [segments[-1].created or max(spans)[1]]):
        segment, (start, stop) = segments[position], spans[position]
        # The catalog takes one entry for an epoch, and that of a burn belongs to the segment after it.
        points = segment.points[:-1] if start < stop and stop in starts else segment.points
        due: dict[int, datetime] = {}
        for time in its_times:
            due.setdefault(_nearest(points, time), time)
        taken, early = None, False
        for index, time in due.items():
            try:
                state = _state(segment, index)
                if taken is None or early or _burn_between(taken, state, segment.frame):
                    yield from _chosen(segment, index, state, (min(max(time, start), stop), stop))
                    taken, early = state, time < start
            except InputError as error:
                yield segment.points[index].line, error


def _in_order(segments: Sequence[Ephemeris]) -> list[Ephemeris]:
    """Each with one point for an epoch, and none inside a leap second."""
    tidied = []
    for segment in segments:
        points = {point.epoch: point for point in segment.points if not point.epoch.fold}
        if points:
            covariances = sorted(segment.covariances, key=lambda dated: dated[0])
            tidied.append(segment._replace(points=[points[epoch] for epoch in sorted(points)], covariances=covariances))
    return tidied


def _chosen(segment: Ephemeris, index: int, state: Sequence[float], span: Span) -> Lines[Chosen]:
    point, covariance = segment.points[index], None
    if segment.covariances:
        epoch, covariance = segment.covariances[_nearest(segment.covariances, point.epoch)]
        own = _nearest(segment.points, epoch)
        # A covariance is best carried from its own state by the filter, unless a burn lies between.
        if own != index and not _burn_between(other := _state(segment, own), state, segment.frame):
            point, state = segment.points[own], other
        if point.epoch != epoch:
            yield point.line, Caveat("a state has no covariance of its own epoch, and takes the nearest.")
            covariance = covariance if covariance.frame in LOCAL_FRAMES else _spherical(covariance)
    fields = state_fields(state, segment.frame, covariance, segment.frame_epoch)
    yield point.line, Chosen(catalog_entry(segment.identity, "state", point.epoch, fields), span)


def _spherical(covariance: LowerCovariance) -> LowerCovariance:
    """At another place on the orbit the errors point another way, so each axis gets them all."""
    sums = [sum(covariance.variances[:3])] * 3 + [sum(covariance.variances[3:])] * 3
    return LowerCovariance("RTN", [sums[row] * (row == column) for row in range(6) for column in range(row + 1)])


def _nearest(dated: Sequence[Point] | Sequence[tuple[datetime, LowerCovariance]], time: datetime) -> int:
    after = bisect.bisect_left(dated, (time,))
    return min(range(max(after - 1, 0), min(after + 1, len(dated))), key=lambda index: abs(dated[index][0] - time))


def _state(segment: Ephemeris, index: int) -> Sequence[float]:
    """Where a file gives positions only, the velocity is the slope of the polynomial through the neighbours."""
    points = segment.points
    if len(points[index].numbers) == 6:
        return points[index].numbers
    around = points[max(index - _NODES, 0) : index + _NODES]
    offsets_s = np.array([seconds_between(points[index].epoch, point.epoch) for point in around])
    order = np.argsort(np.abs(offsets_s), kind="stable")[:_NODES]
    positions_km = np.array([point.numbers[:3] for point in around])[order]
    slopes = [_slope(offsets_s[order][:count], positions_km[:count]) for count in (len(order), len(order) - 1)]
    if len(order) < 4 or not np.linalg.norm(slopes[0] - slopes[1]) <= _WORST_VELOCITY_KM_S:
        raise InputError(
            f"the positions of {segment.identity.track_id} are too few, too far apart or too rough here to give a "
            "velocity. Give more of them, or velocities."
        )
    return [*points[index].numbers, *slopes[0].tolist()]


def _slope(offsets_s: np.ndarray, positions_km: np.ndarray) -> np.ndarray:
    """The derivative of Lagrange's polynomial at its first node, whose offset is zero."""
    others = offsets_s[1:]
    gaps = others[None, :] - others[:, None]
    np.fill_diagonal(gaps, others)
    return ((others[None, :] / gaps).prod(axis=1) / others) @ (positions_km[1:] - positions_km[:1])


def _burn_between(first: Sequence[float], second: Sequence[float], frame: str) -> bool:
    """Whether the orbit's energy or inclination differs by more than coasting explains."""
    (energy, tilt_rad, speed_km_s), (other_energy, other_tilt_rad, other_km_s) = (
        _invariants(state, frame) for state in (first, second)
    )
    wobble_rad = _J2 * (_EARTH_KM / min(math.hypot(*first[:3]), math.hypot(*second[:3]))) ** 2
    return (
        abs(other_energy - energy) > _LEAST_BURN_KM_S * max(speed_km_s, other_km_s)
        or abs(other_tilt_rad - tilt_rad) > _LEAST_TILT_RAD + wobble_rad
    )


def _invariants(state: Sequence[float], frame: str) -> tuple[float, float, float]:
    """The energy with the Earth's flattening, in km²/s²; the inclination; and the speed."""
    x, y, z, vx, vy, vz = state
    if frame == "ITRF":
        vx, vy = vx - _EARTH_RATE_RAD_S * y, vy + _EARTH_RATE_RAD_S * x
    radius_km, speed_km_s = math.hypot(x, y, z), math.hypot(vx, vy, vz)
    flattening = _J2 * (_EARTH_KM / radius_km) ** 2 * (3 * (z / radius_km) ** 2 - 1) / 2
    tilt_rad = math.atan2(math.hypot(y * vz - z * vy, z * vx - x * vz), x * vy - y * vx)
    return speed_km_s**2 / 2 - _GM_KM3_S2 / radius_km * (1 - flattening), tilt_rad, speed_km_s
