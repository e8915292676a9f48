"""What Bryant's orbital experiments share: a parent that sheds objects, radars, and a filter that lacks J3."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..processors.association.gating import gate_sizes
from ..processors.astro.constants import MU_KM3_S2
from ..processors.astro.elements import DRAG, from_cartesian, from_classical, to_cartesian
from ..processors.astro.timescales import to_datetime, to_seconds
from ..processors.breakup.candidates import Candidates
from ..processors.breakup.orbit_candidates import PredictedRows, ScanConditions, candidates_of, survivors, together
from ..processors.breakup.releases import ntw_axes
from ..processors.catalog.entries import priors
from ..processors.dynamics.forces import force_model
from ..processors.dynamics.motion import Motion
from ..processors.dynamics.numerical_model import NumericalModel
from ..processors.dynamics.trajectories import integrate
from ..processors.estimation.mixtures import Mixtures
from ..processors.estimation.prediction import predict
from ..processors.kernels.arrays import Array, Index
from ..processors.sensors import measurement as m
from ..processors.sensors.coverage import FieldOfView, field_of_view
from ..processors.sensors.geometry import geometry_of
from ..processors.sensors.scans import Scan
from ..schemas import CatalogEntry, Frame, Limits, Sensor, StateVector
from ..schemas.settings import OrbitSettings

FILTER = OrbitSettings(gravity_degree=2, sun_and_moon=False, max_components=1)
MEASURED = [m.AZ, m.EL, m.RANGE, m.RANGE_RATE]
_DRAG_M2_KG = 0.02
_GATES = gate_sizes(0.99999)
_ANY_FRAME = Frame(frame_id="any", sensor_id="any", time=to_datetime(0.0), coverage=Limits(), observations=[])


class Parent(NamedTuple):
    """As the thesis's tables give it."""

    julian_date: float
    axis_km: float
    eccentricity: float
    angles_deg: tuple[float, float, float, float]  # inclination, node, argument of perigee and true anomaly

    @property
    def epoch_s(self) -> float:
        return to_seconds(datetime(2000, 1, 1, 12, tzinfo=UTC) + timedelta(days=self.julian_date - 2451545.0))

    def state(self) -> Array:
        e, (*angles, true_anomaly) = self.eccentricity, np.radians(self.angles_deg)
        eccentric = 2 * math.atan(math.sqrt((1 - e) / (1 + e)) * math.tan(true_anomaly / 2))
        classical = [math.sqrt(MU_KM3_S2 / self.axis_km**3), e, *angles, eccentric - e * math.sin(eccentric)]
        return to_cartesian(from_classical(np.array([classical])))[0]

    def prior(self, sigma_km: float, sigma_km_s: float, rng: np.random.Generator) -> Mixtures:
        """In osculating elements."""
        sigmas = np.repeat([sigma_km, sigma_km_s], 3)
        x, y, z, vx, vy, vz = rng.normal(self.state(), sigmas).tolist()
        state = StateVector(
            epoch=to_datetime(self.epoch_s),
            position_km=(x, y, z),
            velocity_km_s=(vx, vy, vz),
            covariance_km_km_s=np.diag(sigmas**2).tolist(),
        )
        orbit, prior = priors([CatalogEntry(track_id="1", state=state)], NumericalModel(FILTER))
        prior.mean[:, :DRAG] += from_cartesian(orbit["reference"][:, :DRAG].copy())
        return prior

    def paths(self, times_s: Array, kicks_km_s: dict[int, Array]) -> list[Array]:
        """Everything's state at each time. Objects leave just after some scans, at velocities in NTW axes."""
        states, before_s, paths = self.state()[None], self.epoch_s, []
        for scan, time_s in enumerate(times_s.tolist()):
            with_drag = np.column_stack([states, np.full(len(states), _DRAG_M2_KG)])
            span_s = np.full((2, len(states)), [[before_s], [time_s]])
            states, before_s = integrate(force_model(3, False), with_drag, *span_s), time_s
            paths.append(states)
            if scan in kicks_km_s:
                kicks = kicks_km_s[scan] @ ntw_axes(states[:1])[0]
                states = np.vstack([states, states[0] + np.pad(kicks, ((0, 0), (3, 0)))])
        return paths


def survivors_at(motion: Motion, osculating: Mixtures, epoch_s: float, time_s: float) -> PredictedRows:
    """The thesis's filters hold whole elements, and merge them. Each row is integrated from its first Gaussian."""
    first, corrections = osculating.mean[osculating.offsets[:-1]], osculating.mean.copy()
    orbits = motion.numerical.orbits_through(first[:, :DRAG].copy(), first[:, DRAG:], np.full(len(first), epoch_s))
    corrections[:, :DRAG] -= first[osculating.owner, :DRAG]
    return survivors(predict(motion, orbits, osculating._replace(mean=corrections), time_s, FILTER))


def osculating_candidates(motion: Motion, parts: Sequence[PredictedRows], conditions: ScanConditions) -> Candidates:
    """Back in whole elements."""
    candidates = candidates_of(motion, predicted := together(parts), conditions)
    candidates.mixtures.mean[:, :DRAG] = predicted.elements
    return candidates


class Network:
    def __init__(self, sensors: Sequence[Sensor], times_s: Array) -> None:
        self.sensors, self._times_s = sensors, times_s
        self.sites = np.stack([m.observer_table(sensor, _ANY_FRAME, times_s) for sensor in sensors], axis=1)
        self.fields: list[FieldOfView] = [field_of_view(sensor, _ANY_FRAME) for sensor in sensors]
        stated = [
            (one.sigma.az_deg, one.sigma.el_deg, one.sigma.range_km, one.sigma.range_rate_km_s) for one in sensors
        ]
        self.sigmas = np.array(stated, float) * [math.pi / 180, math.pi / 180, 1, 1]

    def measure(self, scan: int, sensor: int, states: Array, rng: np.random.Generator) -> Array:
        return rng.normal(m.measure_all(states, self.sites[scan, sensor])[:, MEASURED], self.sigmas[sensor])

    def view(self, scan: int, sensor: Index, returns: Array, log_clutter: float) -> ScanConditions:
        """`sensor` is by return. The first one's coverage counts."""
        count, time_s, first = len(returns), float(self._times_s[scan]), sensor[0]
        value, sigma, each = np.full((count, m.QUANTITIES), math.nan), np.ones((count, m.QUANTITIES)), np.arange(count)
        value[:, MEASURED], sigma[:, MEASURED] = returns, self.sigmas[sensor]
        observed = m.Measurements(
            value,
            sigma,
            np.full(count, time_s),
            np.zeros(count),
            sensor,
            self.sites[scan],
            0.0,
            0.0,
            each < 0,
            0 * sigma,
            0.0,
            sigma,
        )
        return ScanConditions(
            Scan(time_s, self.sites[scan, first], True, observed, np.arange(count + 1), each, each),
            geometry_of(observed, each, time_s),
            self.fields[first],
            (0.0, 0.0, 0.0),
            self.sensors[first].detection_probability,
            np.full(count, log_clutter),
            _GATES,
        )
