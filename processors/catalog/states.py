"""Tracks as subscribers see them."""

import math
from collections.abc import Iterator

import numpy as np

from ...schemas import TrackState
from ..astro.constants import EARTH_RADIUS_KM
from ..astro.elements import DRAG, EX, cartesian_jacobian, semi_major_axis_km, to_cartesian, to_classical
from ..astro.timescales import to_datetime
from ..dynamics.motion import Motion
from ..dynamics.orbits import PROBLEMS, Model
from ..estimation.mixtures import Mixtures, moments
from ..kernels.arrays import Array, Index, Records
from .tables import STATUSES, Catalog, probability_valid

_AT_ONCE = 8192  # tracks, which bounds the memory for their mixtures


def gaussians(catalog: Catalog, motion: Motion, rows: Index) -> tuple[Array, Array]:
    """At each track's epoch: the osculating elements of its heaviest component, and its mixture's spread about them."""
    orbits, mixtures = catalog.orbits.take(rows), catalog.mixtures(rows)
    first, epoch_s = mixtures.offsets[:-1], orbits["epoch_s"].copy()
    elements = motion.elements(orbits, mixtures.mean[first], epoch_s, epoch_s)
    return elements, stated_covariance(orbits, mixtures)


def stated_covariance(orbits: Records, mixtures: Mixtures) -> Array:
    """Of the elements. The sensors' unknown biases are added here, since the filter would take them to average out."""
    covariance = moments(mixtures)[:, :DRAG, :DRAG]
    covariance[:, range(EX, DRAG), range(EX, DRAG)] += orbits["bias_sigma"] ** 2
    return covariance


def shapes_of(elements: Array) -> Array:
    """The heights of perigee and apogee in km, and the inclination in degrees."""
    motion_rad_s, e, inclination = to_classical(elements)[:, :3].T
    axis_km = semi_major_axis_km(motion_rad_s)
    return np.column_stack([*(axis_km * np.array([1 - e, 1 + e]) - EARTH_RADIUS_KM), np.degrees(inclination)])


def track_states(catalog: Catalog, motion: Motion, rows: Index) -> Iterator[TrackState]:
    for first in range(0, len(rows), _AT_ONCE):
        yield from _states_of(catalog, motion, rows[first : first + _AT_ONCE])


def _states_of(catalog: Catalog, motion: Motion, rows: Index) -> list[TrackState]:
    elements, covariance = gaussians(catalog, motion, rows)
    tracks, orbits = catalog.tracks.take(rows), catalog.orbits.take(rows)
    # An element set that SGP4 refuses still says roughly where its object was.
    refused = np.isnan(elements).any(axis=1)
    elements[refused] = orbits["reference_elements"][refused]
    orbiting = ~motion.cartesian(orbits)
    states, shape = elements.copy(), np.zeros((len(rows), 3))
    states[orbiting] = to_cartesian(elements[orbiting])
    jacobian = cartesian_jacobian(elements[orbiting])
    covariance[orbiting] = jacobian @ covariance[orbiting] @ jacobian.transpose(0, 2, 1)
    shape[orbiting] = shapes_of(elements[orbiting]).round(4)

    mixtures = catalog.mixtures(rows)
    forces = (np.maximum(mixtures.mean[mixtures.offsets[:-1], DRAG:], [0, 0, -math.inf]) * [1, 1, 1000]).round(9)
    forces = np.where((orbits["model"] == Model.NUMERICAL)[:, None], forces, None)  # type: ignore[call-overload]

    covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
    models, valid = [model.name for model in motion.models], probability_valid(tracks["log_odds"]).round(6)
    of_tracks = tracks[["version", "status", "detections", "misses", "last_seen_s"]]
    of_orbits = orbits[["model", "epoch_s", "reentry_s", "problem"]]
    columns = rows, of_tracks, of_orbits, valid, states, covariance, shape, mixtures.sizes, forces
    found = []
    for row, track, orbit, chance, state, matrix, form, size, force in zip(*(c.tolist() for c in columns), strict=True):
        (version, status, detections, misses, seen_s), (model, epoch_s, reentry_s, problem) = track, orbit
        identity = catalog.identities[row]
        found.append(
            TrackState(
                track_id=catalog.ids[row],
                version=catalog.version_base + version,
                name=identity.name,
                status=STATUSES[status],
                probability_valid=chance,
                parent_id=identity.parent_id,
                label=identity.lineage,
                merged_into=identity.merged_into,
                model=models[model],
                epoch=to_datetime(epoch_s),
                position_km=state[:3],
                velocity_km_s=state[3:],
                covariance_km_km_s=matrix,
                perigee_km=form[0],
                apogee_km=form[1],
                inclination_deg=form[2],
                components=size,
                detections=detections,
                misses=misses,
                last_seen=to_datetime(seen_s) if seen_s > -math.inf else None,
                international_designator=identity.international_designator,
                drag_m2_kg=force[0],
                radiation_m2_kg=force[1],
                thrust_m_s2=force[2],
                reentry_time=to_datetime(round(reentry_s)) if reentry_s else None,
                orbit_problem=PROBLEMS[problem],
                pieces=identity.pieces,
                pieces_interval=identity.pieces_interval,
                collided_with=identity.collided_with,
                parent_problem=identity.parent_problem,
            )
        )
    return found


def heights_and_inclinations(catalog: Catalog) -> dict[str, list[list[float]]]:
    """By status, each track's mean height in km and inclination in degrees: enough for a plot, and quick."""
    rows = catalog.rows()
    motion_rad_s, _, inclination = to_classical(catalog.orbits["reference_elements"][rows])[:, :3].T
    heights_km = semi_major_axis_km(motion_rad_s) - EARTH_RADIUS_KM
    points = np.column_stack([heights_km, np.degrees(inclination)]).round(1)
    return {status: points[catalog.tracks["status"][rows] == code].tolist() for code, status in enumerate(STATUSES)}
