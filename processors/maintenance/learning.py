"""What a scan's sure associations leave behind: rows in their tracks' logs, and evidence of the air and the clock."""

import numpy as np

from ..association.fine_gate import GatedPairs
from ..association.gater import measured_longitudes
from ..astro.constants import HOUR_S
from ..astro.elements import DRAG, LONGITUDE, MEAN_MOTION, THRUST
from ..dynamics.density_scale import DensityScale, scales_at
from ..dynamics.maneuvers import COASTED, LEAST_THRUST_KM_S2
from ..dynamics.orbits import Model
from ..dynamics.short_period import mean_of
from ..estimation.density_estimation import add_density_evidence
from ..estimation.mixtures import moments
from ..estimation.observation_log import FULL_BYTES, LOGGED, PRIOR, logged
from ..estimation.reference import renew_references
from ..kernels.arrays import Index, best_in_group, pick_groups
from ..sensors.clock import add_first_looks
from ..sensors.records import sensor_code
from .refits import FIRST_REFIT_ROWS, ROWS_AFTER_A_SURPRISE
from .scan_association import ScanAssociation
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_SURE = 0.9
_GAP_PER_ROW_S = 4 * HOUR_S  # so that a track that is seldom seen is refitted after fewer rows
_LOW_ORBIT_RAD_S = 7e-4
_WIDEST_DRAG_SHARE = 0.3  # of a track's drag: the most uncertain that can still measure the air


def sure_matches(association: ScanAssociation) -> Index:
    """For each track that surely has a tracklet, the match of its likeliest component."""
    edges = association.edges
    return edges.match[best_in_group(edges.edge, edges.share, len(edges.track))[association.update_weight > _SURE]]


def log_observations(manager: TrackManager, update: ScanUpdate, matches: GatedPairs, sure: Index) -> None:
    """After the orbits' update. A log begins with the state that a track's first sure tracklet leaves."""
    catalog, prediction, scan = manager.catalog, update.prediction, update.scan
    rows = update.rows[prediction.owner[matches.component[sure]]]
    numerical = catalog.orbits["model"][rows] == Model.NUMERICAL
    begun = np.array([0 < len(catalog.logs[row]) < FULL_BYTES for row in rows.tolist()], bool)
    _begin_logs(manager, rows[numerical & ~begun])

    rows, sure = rows[numerical & begun], sure[numerical & begun]
    if not len(rows):
        return
    component = matches.component[sure]
    moved = (prediction.mixtures.root[component, :6, :6] @ matches.correction[sure, :, None])[:, :, 0]
    offsets, members = pick_groups(scan.offsets, matches.tracklet[sure])
    mean, sensor = mean_of(prediction.elements[component] + moved), sensor_code(update.frame.sensor_id)
    offsets, added = logged(scan.observed, offsets, scan.members[members], mean, scan.time_s, sensor)
    added["roving"] = update.frame.observer is not None
    data, ends = added.tobytes(), (offsets * LOGGED.itemsize).tolist()
    for k, row in enumerate(rows.tolist()):
        catalog.logs[row] += data[ends[k] : ends[k + 1]]
    gap_s = np.abs(scan.time_s - prediction.orbits["epoch_s"][component])
    left = catalog.tracks["rows_to_refit"][rows]
    left = np.where(prediction.maneuver[component] != COASTED, np.minimum(left, ROWS_AFTER_A_SURPRISE - 1), left)
    catalog.tracks["rows_to_refit"][rows] = (
        left - (offsets[1:] - offsets[:-1]) - (gap_s // _GAP_PER_ROW_S).astype(np.int64)
    )


def _begin_logs(manager: TrackManager, rows: Index) -> None:
    catalog = manager.catalog
    if not len(rows):
        return
    orbits, mixtures = catalog.orbits.take(rows), catalog.mixtures(rows)
    renew_references(manager.motion, orbits, mixtures, orbits["epoch_s"] != orbits["reference_epoch_s"])
    catalog.orbits.put(rows, orbits)
    catalog.set_mixtures(rows, mixtures)
    priors, first = np.zeros(len(rows), PRIOR), mixtures.offsets[:-1]
    mean, covariance = mixtures.mean[first], moments(mixtures)
    mean[:, :DRAG] += orbits["reference_elements"]
    # That it may be thrusting is left to the refit's search.
    covariance[:, THRUST], covariance[:, :, THRUST] = 0.0, 0.0
    covariance[:, THRUST, THRUST] = (mixtures.root[first, THRUST] ** 2).sum(axis=1)
    priors["time_s"], priors["mean"], priors["covariance"] = orbits["epoch_s"], mean, covariance
    for row, prior in zip(rows.tolist(), priors.view(f"V{PRIOR.itemsize}").tolist(), strict=True):
        catalog.logs[row] = prior
    catalog.tracks["rows_to_refit"][rows] = FIRST_REFIT_ROWS - 1


def measure_density(
    manager: TrackManager, update: ScanUpdate, matches: GatedPairs, sure: Index, prior: DensityScale
) -> None:
    """By the coasting tracks that are seen for the first time on a pass."""
    prediction, component, density = update.prediction, matches.component[sure], manager.motion.numerical.density
    orbits, mean, root = (
        prediction.orbits.take(component),
        prediction.mixtures.mean[component],
        prediction.mixtures.root[component],
    )
    gap_s = prediction.time_s - orbits["epoch_s"]
    telling = (orbits["model"] == Model.NUMERICAL) & (gap_s > manager.settings.validation.pass_s)
    telling &= (prediction.maneuver[component] == COASTED) & (np.abs(mean[:, THRUST]) < LEAST_THRUST_KM_S2)
    telling &= (orbits["decay_per_drag"] > 0) & (
        np.linalg.norm(root[:, DRAG], axis=1) < _WIDEST_DRAG_SHARE * mean[:, DRAG]
    )
    if not telling.any():
        return
    sure, elements = sure[telling], orbits["reference_elements"][telling]
    ahead_rad, gain = measured_longitudes(prediction, matches, sure)
    decay_rad_s2 = (orbits["decay_per_drag"] * mean[:, DRAG])[telling]
    decay_rad_s2 *= scales_at(density, elements, np.full(len(sure), prediction.time_s))
    add_density_evidence(
        update.record,
        density,
        prior,
        elements,
        decay_rad_s2,
        gap_s[telling],
        ahead_rad,
        (root[telling, LONGITUDE] ** 2).sum(axis=1) / gain,
        prediction.time_s,
    )


def measure_clock(update: ScanUpdate, matches: GatedPairs, sure: Index) -> None:
    """By the element sets that are seen for the first time, in low orbits, where a second is kilometres."""
    prediction, component = update.prediction, matches.component[sure]
    fresh = (prediction.orbits["model"][component] == Model.SGP4) & (
        update.tracks["detections"][prediction.owner[component]] == 0
    )
    fresh &= prediction.elements[component, MEAN_MOTION] > _LOW_ORBIT_RAD_S
    if update.sensor.calibrate and fresh.any():
        quiet = prediction.mixtures.offsets[prediction.owner[component[fresh]]]
        ahead_rad, gain = measured_longitudes(prediction, matches, sure[fresh])
        sigma_rad = np.linalg.norm(prediction.mixtures.root[quiet, LONGITUDE], axis=1) / np.sqrt(gain)
        motion_rad_s = prediction.elements[quiet, MEAN_MOTION]
        add_first_looks(update.record, -ahead_rad / motion_rad_s, sigma_rad / motion_rad_s)
