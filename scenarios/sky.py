"""A simulated sky: objects that follow SGP4, a catalog that is a little wrong about them, and sensors that look."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ..processors.astro.constants import DAY_S
from ..processors.astro.elements import STATE_SIZE, from_cartesian, from_classical, semi_major_axis_km, to_classical
from ..processors.astro.timescales import to_seconds
from ..processors.breakup.releases import ntw_axes
from ..processors.catalog.entries import elements_of_set
from ..processors.dynamics.element_sets import fit_sets, sgp4_gcrf
from ..processors.kernels.arrays import Array, Mask
from ..processors.sensors import measurement
from ..processors.sensors.coverage import FieldOfView, coverage_probability, field_of_view, sky_is_dark, sun_direction
from ..processors.sensors.quantities import DEFAULT_SIGMA
from ..schemas import CatalogEntry, Cone, Frame, Limits, Observation, Sensor

CLUTTER, PIECE = "clutter", "piece"
_COLUMNS = {
    "ra_deg": measurement.RA,
    "dec_deg": measurement.DEC,
    "ra_rate_deg_s": measurement.RA_RATE,
    "dec_rate_deg_s": measurement.DEC_RATE,
    "az_deg": measurement.AZ,
    "el_deg": measurement.EL,
    "range_km": measurement.RANGE,
    "range_rate_km_s": measurement.RANGE_RATE,
}
_USUAL_FIELDS = {"radar": ("az_deg", "el_deg", "range_km", "range_rate_km_s"), "optical": ("ra_deg", "dec_deg")}
_LEO_KM, _REENTRY_KM = 7000.0, 6530.0


class Sky:
    """`sets` has one SGP4 element set per object, at `epoch`. `truth` gains the source of every observation made."""

    def __init__(self, ids: Sequence[str], sets: Array, epoch: datetime, rng: np.random.Generator) -> None:
        self.ids, self.sets, self.epoch, self._rng = list(ids), sets, epoch, rng
        self.truth: dict[str, str] = {}

    def from_then_on(self, sets: Array, epoch: datetime) -> "Sky":
        """The same objects on other orbits. The two skies keep one record of the truth."""
        later = Sky(self.ids, sets, epoch, self._rng)
        later.truth = self.truth
        return later

    def with_pieces(self, parent: str, time: datetime, kicks_km_s: Array) -> "Sky":
        """Once some objects have left a parent, at velocities in its NTW axes. Those that would re-enter are gone."""
        states, count = self.states(time), len(kicks_km_s)
        rows = np.append(np.arange(len(states)), np.full(count, self.ids.index(parent)))
        states = states[rows]
        states[-count:, 3:] += kicks_km_s @ ntw_axes(states[-1:])[0]
        sets = fit_sets(from_cartesian(states), np.full(len(rows), to_seconds(time)), self.sets[rows, 6])
        sets[semi_major_axis_km(sets[:, 0]) * (1 - sets[:, 1]) < _REENTRY_KM] = math.nan
        later = self.from_then_on(sets, time)
        later.ids += [f"{PIECE} {number} of {parent}" for number in range(len(self.ids), len(rows))]
        return later

    def states(self, time: datetime) -> Array:
        """In GCRF."""
        count = len(self.ids)
        return sgp4_gcrf(self.sets, np.full(count, to_seconds(self.epoch)), np.full(count, to_seconds(time)))

    def catalog(self, error_km: float = 0.25) -> list[CatalogEntry]:
        """Entries with this error in LEO across the track, twice it along, and in proportion higher up."""
        elements = from_classical(self.sets[:, :6])
        errors = self._rng.normal(size=elements.shape) * error_km / _LEO_KM * [0.03, 1, 1, 0.5, 0.5, 2]
        errors[:, 0] *= elements[:, 0]
        sets = np.column_stack([to_classical(elements + errors), self.sets[:, 6]])
        return [entry_of(name, one, self.epoch) for name, one in zip(self.ids, sets, strict=True)]

    def look(
        self, sensor_id: str, sensor: Sensor, time: datetime, cone: Cone | None = None, fields: Sequence[str] = ()
    ) -> Frame:
        """One frame, with the sensor's misses, noise and false alarms."""
        fields = fields or _USUAL_FIELDS[sensor.kind]
        frame_id = f"{sensor_id}-{time:%Y%m%dT%H%M%S.%f}"
        frame = Frame(frame_id=frame_id, sensor_id=sensor_id, time=time, coverage=cone or Limits(), observations=[])
        site_row = measurement.observer_table(sensor, frame, np.array([to_seconds(time)]))[0]
        states, field = self.states(time), field_of_view(sensor, frame)
        seen = _in_view(states, sensor, field, site_row, time)
        seen &= self._rng.random(len(seen)) < sensor.detection_probability
        alarms = self._false_alarms(self._rng.poisson(sensor.false_alarms_per_frame), field, site_row)
        sources = [self.ids[index] for index in np.flatnonzero(seen)] + [CLUTTER] * len(alarms)

        values = measurement.measure_all(np.concatenate([states[seen], alarms]), site_row)
        arc = np.cos(values[:, measurement.DEC])
        values[:, : measurement.RANGE] = np.degrees(values[:, : measurement.RANGE])
        for name in fields:
            sigma = getattr(sensor.sigma, name) or getattr(DEFAULT_SIGMA, name)
            values[:, _COLUMNS[name]] += self._rng.normal(0, sigma, len(values)) / (arc if name[:3] == "ra_" else 1)
        values[:, [measurement.RA, measurement.AZ]] %= 360
        for number, index in enumerate(self._rng.permutation(len(values)).tolist()):
            measured = {name: values[index, _COLUMNS[name]].item() for name in fields}
            frame.observations.append(Observation(id=f"{frame_id}-{number}", **measured))
            self.truth[frame.observations[-1].id] = sources[index]
        return frame

    def _false_alarms(self, count: int, field: FieldOfView, site_row: Array) -> Array:
        """States that are spread evenly over what the sensor measures."""
        uniform, cone = self._rng.uniform, field.radius_rad < math.pi
        if cone:
            side = np.cross(field.axis, [0.0, 1e-9, 1.0])
            side /= np.linalg.norm(side)
            axes = np.array([side, np.cross(field.axis, side), field.axis])
            turn, height = uniform(0, math.tau, count), uniform(math.cos(field.radius_rad), 1, count)
        else:
            axes = site_row[measurement.EAST : measurement.ABERRATION].reshape(3, 3)
            turn = field.azimuth_rad + uniform(-1, 1, count) * field.half_sector_rad
            height = uniform(math.sin(field.lowest_rad), math.sin(field.highest_rad), count)
        level = np.sqrt(1 - height**2)
        direction = np.column_stack([level * np.sin(turn), level * np.cos(turn), height]) @ axes
        range_km = uniform(max(field.nearest_km, 100.0), min(field.farthest_km, 40_000.0), (count, 1))
        relative_km_s = direction * uniform(-7, 7, (count, 1)) + self._rng.normal(0, 5e-5, (count, 3)) * range_km
        return site_row[:6] + np.hstack([direction * range_km, relative_km_s])


def entry_of(track_id: str, one_set: Array, epoch: datetime, name: str = "") -> CatalogEntry:
    return CatalogEntry(track_id=track_id, name=name, elements=elements_of_set(one_set, epoch))


def low_orbits(count: int, rng: np.random.Generator) -> Array:
    """Element sets from 500 to 1,400 km high."""
    motion_rad_s = rng.uniform(12.7, 15.1, count) * math.tau / DAY_S
    inclination = np.radians(rng.choice([53.0, 65.0, 74.0, 82.0, 98.0], count) + rng.normal(0, 1, count))
    angles = rng.uniform(0, math.tau, (3, count))
    return np.column_stack([motion_rad_s, rng.uniform(1e-4, 5e-3, count), inclination, *angles, np.full(count, 1e-4)])


def _in_view(states: Array, sensor: Sensor, field: FieldOfView, site_row: Array, time: datetime) -> Mask:
    to_sun = sun_direction(to_seconds(time)) if sensor.kind == "optical" else (0.0, 0.0, 0.0)
    if sensor.kind == "optical" and not sky_is_dark(site_row, to_sun):
        return np.zeros(len(states), bool)
    exact = np.tile(1e-12 * np.eye(STATE_SIZE), (len(states), 1, 1))
    return coverage_probability(field, site_row, to_sun, from_cartesian(states), exact) > 0.5
