"""A frame as arrays: its measurements, grouped into tracklets, and those into scans at one time each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...schemas import Footprint, Frame, Sensor
from ..astro.reference_frames import to_gcrf
from ..astro.timescales import to_seconds
from ..kernels.arrays import Array, Index, best_in_group, group_by, pick_groups
from .calibration import CLOCK, UNCALIBRATED, Calibration
from .measurement import DEC, DEC_RATE, RA, RA_RATE, Measurements, observer_table
from .quantities import sigma_or, stated_bias, usual_sigma, values_of

LONGEST_SCAN_S = 600.0


class Scan(NamedTuple):
    """Tracklets near one time. Each is a group of observations, whose `representative` is the nearest to that time."""

    time_s: float
    site_row: Array
    has_coverage: bool  # whether the frame's coverage holds for this scan
    observed: Measurements  # of the whole frame
    offsets: Index
    members: Index
    representative: Index
    log_excess_clutter: Array | None = None  # by observation: its look-alikes, over the sensor's false alarms
    sensor_id: str = ""

    @property
    def sizes(self) -> Index:
        return self.offsets[1:] - self.offsets[:-1]


def scans_of(frame: Frame, sensor: Sensor, calibration: Calibration = UNCALIBRATED) -> Iterator[Scan]:
    """Nearly always one. Observations far from the frame's time get scans of their own, with no coverage."""
    bias = stated_bias(sensor) + calibration.bias
    frame_s = to_seconds(frame.time) - float(bias[CLOCK])
    observed, site_row = _measurements(frame, sensor, frame_s, bias, calibration.applied_noise_scale)
    look_alikes = [observation.look_alikes for observation in frame.observations]
    crowding = np.log1p(np.divide(look_alikes, max(sensor.false_alarms_per_frame, 0.1))) if any(look_alikes) else None
    if frame.observations and not any(one.tag or one.time for one in frame.observations):
        each = np.arange(len(frame.observations) + 1)
        tracklets = each, each[:-1], each[:-1]
        yield Scan(frame_s, site_row, frame.coverage is not None, observed, *tracklets, crowding, frame.sensor_id)
        return

    tracklet = _tracklet_numbers(frame)
    count = int(tracklet.max(initial=-1)) + 1
    by_time = np.argsort(observed.time_s, kind="stable")
    offsets, order = group_by(tracklet[by_time], count)
    representative = best_in_group(tracklet, -np.abs(observed.time_s - frame_s), count)
    slot = np.round((observed.time_s[representative] - frame_s) / (2 * LONGEST_SCAN_S))
    if isinstance(frame.coverage, Footprint):
        # What was seen in other images must not compete for a track with this one's. It comes after them.
        other = np.abs(observed.time_s[representative] - frame_s) > frame.coverage.exposure_s / 2 + 1e-3
        slot[other] = (
            slot.max(initial=0) + 1 + np.unique(observed.time_s[representative[other]], return_inverse=True)[1]
        )

    slots = set(slot.tolist()) | ({0.0} if frame.coverage is not None else set())
    for number in sorted(slots):
        chosen = np.flatnonzero(slot == number)
        time_s, row = frame_s, site_row
        if number:
            time_s = (
                float(observed.time_s[representative[chosen]].min() + observed.time_s[representative[chosen]].max()) / 2
            )
            row = observer_table(sensor, frame, np.array([time_s]))[0]
        scan_offsets, members = pick_groups(offsets, chosen)
        has_coverage = frame.coverage is not None and not number
        tracklets = scan_offsets, by_time[order[members]], representative[chosen]
        yield Scan(time_s, row, has_coverage, observed, *tracklets, crowding, frame.sensor_id)


def _tracklet_numbers(frame: Frame) -> Index:
    numbers: dict[str | int, int] = {}
    return np.array(
        [numbers.setdefault(item.tag or index, len(numbers)) for index, item in enumerate(frame.observations)], np.int64
    )


def _measurements(
    frame: Frame, sensor: Sensor, frame_s: float, biases: Array, noise_scale: Array
) -> tuple[Measurements, Array]:
    """The frame's observations, and the sensor at the frame's own time."""
    observations, count = frame.observations, len(frame.observations)
    value, usual = values_of(observations), usual_sigma(sensor.sigma)
    sigma, time_sigma_s = np.repeat(usual[None], count, 0), np.full(count, sensor.sigma.time_s or 0.0)
    time_s = np.full(count, frame_s)
    for index, observation in enumerate(observations):
        if observation.time is not None:
            time_s[index] = to_seconds(observation.time) + observation.leap_second - biases[CLOCK]
        if observation.sigma is not None:
            sigma[index] = sigma_or(observation.sigma, usual)
            if observation.sigma.time_s is not None:
                time_sigma_s[index] = observation.sigma.time_s

    if sensor.angles == "of-date":
        _turn_to_gcrf(value, frame_s)
    bias = np.repeat(biases[None, :CLOCK], count, 0)
    if (on_sky := np.isfinite(value[:, DEC])).any():
        arc = np.where(on_sky, np.maximum(np.cos(value[:, DEC]), 1e-6), 1.0)
        for quantity in (RA, RA_RATE):
            sigma[:, quantity] /= arc
            bias[:, quantity] /= arc
    numbers = {frame_s: 0}
    site = np.array([numbers.setdefault(one, len(numbers)) for one in time_s.tolist()], np.int64)
    sites = observer_table(sensor, frame, np.array(list(numbers)))
    site_sigma_km, clock_sigma_s = sensor.site_sigma_m / 1000, float(sensor.time_sigma_s)
    two_way = np.array([observation.two_way for observation in observations], bool)
    observed = Measurements(
        value - bias,
        sigma * noise_scale,
        time_s,
        time_sigma_s,
        site,
        sites,
        site_sigma_km,
        clock_sigma_s,
        two_way,
        bias,
        float(biases[CLOCK]),
        sigma,
    )
    return observed, sites[0]


def _turn_to_gcrf(value: Array, time_s: float) -> None:
    """Right ascension and declination, with their rates, from the true equator and equinox of date."""
    turn, ra, dec = to_gcrf("TOD", time_s)[:3, :3], value[:, RA], value[:, DEC]
    east, north = _sky_axes(ra, dec)
    motion = (east * (value[:, RA_RATE] * np.cos(dec))[:, None] + north * value[:, DEC_RATE, None]) @ turn.T
    x, y, z = turn @ np.cross(east, north).T
    value[:, RA], value[:, DEC] = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east, north = _sky_axes(ra, dec)
    both = np.isfinite(motion[:, 0])
    value[both, RA_RATE], value[both, DEC_RATE] = (
        ((motion * east).sum(axis=1) / np.cos(dec))[both],
        (motion * north).sum(axis=1)[both],
    )


def _sky_axes(ra: Array, dec: Array) -> tuple[Array, Array]:
    east = np.column_stack([-np.sin(ra), np.cos(ra), 0 * ra])
    return east, np.column_stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)])
