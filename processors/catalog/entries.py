"""Catalog entries as the filter's orbits and priors."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ...schemas import CatalogEntry, InputError, MeanElements, StateVector
from ..astro.constants import DAY_S
from ..astro.elements import DRAG, MEAN_MOTION, RADIATION, STATE_SIZE, THRUST, cartesian_jacobian, from_cartesian
from ..astro.reference_frames import to_gcrf
from ..astro.timescales import to_seconds
from ..dynamics.lifetime import reentry_times
from ..dynamics.numerical_model import NumericalModel
from ..dynamics.priors import TLE_PRIOR, tle_covariances
from ..dynamics.sgp4_model import sgp4_orbits
from ..estimation.mixtures import Mixtures, joined, single_gaussians
from ..estimation.reference import COASTING_THRUST_KM_S2, TYPICAL_AREA_M2_KG
from ..kernels.arrays import Array, Index, Records
from ..kernels.linalg import roots_of
from .tables import Catalog

_UNSTATED_SIGMA_KM = 1.0  # of a state with no covariance; its velocity's is this times the mean motion


def epoch_of(entry: CatalogEntry) -> float:
    orbit = entry.elements or entry.state
    assert orbit is not None
    return to_seconds(orbit.epoch)


def check_entry(entry: CatalogEntry) -> None:
    """Refuse a state that the filter could not hold."""
    state = entry.state
    if state is None:
        return
    if np.isnan(from_cartesian(_in_gcrf(state)[None])).any():
        raise InputError(f"the state of {entry.track_id} is not a closed orbit. Check that it is in km and km/s.")
    if state.covariance_km_km_s is not None:
        covariance = np.array(state.covariance_km_km_s, float)
        sigma = np.sqrt(np.abs(covariance.diagonal()))
        correlation = covariance / np.maximum(np.outer(sigma, sigma), 1e-300)
        skew = np.abs(correlation - correlation.T).max()
        if sigma.min() == 0 or skew > 1e-3 or np.linalg.eigvalsh(correlation)[0] < -1e-4:
            raise InputError(
                f"the covariance of {entry.track_id} is not symmetric and positive definite. "
                "Give the whole 6 by 6 matrix, or leave it out."
            )


def priors(entries: Sequence[CatalogEntry], model: NumericalModel) -> tuple[Records, Mixtures]:
    sets = [entry.elements for entry in entries if entry.elements is not None]
    states = [entry.state for entry in entries if entry.state is not None]
    parts = [*([_from_sets(sets)] if sets else []), *([_from_states(states, model)] if states else [])]
    place = np.argsort(np.argsort([entry.elements is None for entry in entries], kind="stable"))
    orbits = np.concatenate([part[0] for part in parts])[place]
    orbits["reentry_s"] = reentry_times(orbits)
    return orbits, joined([part[1] for part in parts]).of(place)


def set_of(elements: MeanElements) -> list[float]:
    angles_deg = (
        elements.inclination_deg,
        elements.raan_deg,
        elements.argument_of_perigee_deg,
        elements.mean_anomaly_deg,
    )
    motion_rad_s = elements.mean_motion_rev_day * math.tau / DAY_S
    return [motion_rad_s, elements.eccentricity, *map(math.radians, angles_deg), elements.bstar_per_earth_radius]


def elements_of_set(one_set: Array, epoch: datetime) -> MeanElements:
    motion_rad_s, eccentricity, *angles_rad, bstar = one_set.tolist()
    inclination_deg, raan_deg, perigee_deg, anomaly_deg = (math.degrees(angle) % 360 for angle in angles_rad)
    revolutions = motion_rad_s * DAY_S / math.tau
    return MeanElements(epoch, revolutions, eccentricity, inclination_deg, raan_deg, perigee_deg, anomaly_deg, bstar)


def _from_sets(listed: list[MeanElements]) -> tuple[Records, Mixtures]:
    sets = np.array([set_of(elements) for elements in listed])
    return element_set_priors(sets, np.array([to_seconds(elements.epoch) for elements in listed]))


def element_set_priors(sets: Array, epoch_s: Array) -> tuple[Records, Mixtures]:
    orbits = sgp4_orbits(sets, epoch_s)
    covariances = tle_covariances(orbits["reference_elements"].copy(), orbits["reference_decay_rad_s2"].copy())
    roots = roots_of(covariances.reshape(-1, STATE_SIZE, STATE_SIZE))
    offsets = np.arange(len(sets) + 1) * len(TLE_PRIOR)
    return orbits, Mixtures(offsets, np.tile(TLE_PRIOR[:, 0], len(sets)), np.zeros((len(roots), STATE_SIZE)), roots)


def reset_to_entries(catalog: Catalog, rows: Index) -> None:
    orbits, mixtures = element_set_priors(catalog.tracks["entry"][rows], catalog.tracks["entry_epoch_s"][rows])
    orbits["reentry_s"] = reentry_times(orbits)
    catalog.replace_orbits(rows, orbits, mixtures)


def _from_states(states: list[StateVector], model: NumericalModel) -> tuple[Records, Mixtures]:
    elements, epoch_s = from_cartesian(np.array(list(map(_in_gcrf, states)))), [to_seconds(one.epoch) for one in states]
    cartesian = np.array(
        [_covariance_in_gcrf(state, motion) for state, motion in zip(states, elements[:, MEAN_MOTION], strict=True)]
    )
    areas = np.array([(state.drag_m2_kg, state.radiation_m2_kg) for state in states], float)
    mean, covariances = np.zeros((len(states), STATE_SIZE)), np.zeros((len(states), STATE_SIZE, STATE_SIZE))
    mean[:, DRAG:THRUST] = np.nan_to_num(areas, nan=TYPICAL_AREA_M2_KG)
    to_elements = np.linalg.inv(cartesian_jacobian(elements))
    covariances[:, :6, :6] = to_elements @ cartesian @ to_elements.transpose(0, 2, 1)
    # Even a stated drag coefficient meets air whose density is known to a half at best.
    sigma = mean[:, DRAG:THRUST] * np.where(np.isnan(areas), [2.0, 1.0], [0.5, 0.2])
    covariances[:, [DRAG, RADIATION], [DRAG, RADIATION]] = sigma**2 + 1e-12
    covariances[:, THRUST, THRUST] = COASTING_THRUST_KM_S2**2
    orbits = model.orbits_through(elements, mean[:, DRAG:], np.array(epoch_s))
    return orbits, single_gaussians(mean, roots_of(covariances))


def _in_gcrf(state: StateVector) -> Array:
    return to_gcrf(state.frame, to_seconds(state.epoch)) @ [*state.position_km, *state.velocity_km_s]


def _covariance_in_gcrf(state: StateVector, motion_rad_s: float) -> Array:
    if state.covariance_km_km_s is None:
        return np.diag([1.0] * 3 + [motion_rad_s**2] * 3) * _UNSTATED_SIGMA_KM**2
    turn = to_gcrf(state.covariance_frame or state.frame, to_seconds(state.epoch), _in_gcrf(state))
    return turn @ np.array(state.covariance_km_km_s) @ turn.T
