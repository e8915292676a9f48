"""What may be in an image: tracks, and the admissible regions and linked arcs that wait in the pool."""

import math
from collections.abc import Iterator

import numpy as np

from ....schemas import Frame, Settings
from ...astro.elements import to_cartesian
from ...catalog.tables import DELETED
from ...dynamics.orbits import ORBIT
from ...dynamics.secular import drift_all
from ...estimation.prediction import predict
from ...initiation import hypotheses as mixture
from ...initiation.acceptance import MARGIN
from ...initiation.admissible_region import constraints_of
from ...initiation.orbit_fit import EPOCH_S
from ...initiation.pool import Candidate, Pool
from ...kernels.arrays import offsets_of
from ...kernels.linalg import roots_of
from ...sensors.coverage import coverage_probability, field_of_view
from ...sensors.geometry import geometry_of
from ...sensors.scans import scans_of
from ..camera import MIDDLE, Camera
from ..context import SearchContext
from ..records import REGION, OrbitPrior

_LEAST_PROBABILITY = 0.003  # of being in the image
_REGION_MARGIN_RAD = math.radians(5)


def track_priors(context: SearchContext, frame: Frame) -> Iterator[tuple[str, OrbitPrior]]:
    """By id, the likeliest to be in the frame first. The frame has no observations yet."""
    catalog, sensor = context.catalog, context.sensors[frame.sensor_id]
    scan, field = next(scans_of(frame, sensor, context.calibration(frame.sensor_id))), field_of_view(sensor, frame)
    geometry = geometry_of(scan.observed, scan.representative, scan.time_s)
    rows = context.screen.nearby_rows(scan, geometry, field, on_ground=frame.observer is None)
    rows = rows[~context.motion.cartesian(catalog.orbits[rows])]
    if not len(rows):
        return
    predicted = predict(
        context.motion, catalog.orbits[rows], catalog.mixtures(rows), scan.time_s, context.settings.orbits
    )
    mixtures = predicted.mixtures
    inside = coverage_probability(field, scan.site_row, (0.0, 0.0, 0.0), predicted.elements, mixtures.root)
    probability = np.bincount(predicted.owner, mixtures.weight * inside, len(rows))
    for track in np.lexsort((-probability, catalog.tracks["status"][rows] == DELETED)).tolist():
        if probability[track] >= _LEAST_PROBABILITY:
            row, own = rows[track : track + 1], mixtures.of(np.array([track]))
            catalog.use(row)
            basis = " ".join(str(float(catalog.orbits[name][row[0]])) for name in ("epoch_s", "reference_epoch_s"))
            yield (
                catalog.ids[row[0]],
                OrbitPrior(basis, catalog.orbits[row], scan.time_s, own.weight, own.mean, own.root),
            )


def pool_priors(pool: Pool, camera: Camera, sensor_id: str, settings: Settings) -> Iterator[tuple[str, OrbitPrior]]:
    """The nearest first. An arc that is surely linked to others is not searched for alone."""
    recent = [
        one
        for one in pool.candidates.values()
        if abs(one.time_s - camera.time_s) <= settings.images.memory_s
        and (one.sensor_id != sensor_id or abs(one.time_s - camera.time_s) > camera.exposure_s / 2)
        and (len(one.arc_ids) == 1 or one.score > MARGIN)
    ]
    taken: set[str] = set()
    best = []
    for one in sorted(recent, key=lambda one: (-len(one.arc_ids), -one.score, one.id)):
        if taken.isdisjoint(one.arc_ids):
            taken.update(one.arc_ids)
            best.append(one)
    for one in _near(best, camera):
        arcs = pool.arcs_of(one)
        if arcs and len((found := mixture.updated(one.hypotheses, arcs, constraints_of(settings.initiation))).states):
            weight = mixture.weights(found.hypotheses)
            epoch_s, root = float(found.hypotheses[0, EPOCH_S]), roots_of(found.covariances)
            yield REGION + arcs[0].id, OrbitPrior(arcs[0].id, np.zeros(0, ORBIT), epoch_s, weight, found.states, root)


def _near(candidates: list[Candidate], camera: Camera) -> list[Candidate]:
    if not candidates:
        return []
    hypotheses = np.concatenate([one.hypotheses for one in candidates])
    elements = drift_all(hypotheses[:, :6].copy(), camera.time_s - hypotheses[:, EPOCH_S])
    lines = to_cartesian(elements)[:, :3] - camera.sites[MIDDLE, :3]
    off_rad = np.arccos(np.clip(lines @ camera.plate.axes[2] / np.linalg.norm(lines, axis=1), -1, 1))
    starts = offsets_of(np.array([len(one.hypotheses) for one in candidates]))[:-1]
    nearest_rad = np.fmin.reduceat(off_rad, starts)
    reach_rad = camera.plate.scale_rad * np.hypot(*camera.plate.size_px) / 2 + _REGION_MARGIN_RAD
    return [candidates[k] for k in np.argsort(nearest_rad, kind="stable").tolist() if nearest_rad[k] < reach_rad]
