"""A scan against the catalog, up to its gated pairs: screen, predict, and gate twice. It changes nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...schemas import Settings
from ..astro.elements import LONGITUDE, MEAN_MOTION
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..estimation.prediction import Prediction, predict
from ..kernels.arrays import Array, Index, Mask, best_in_group
from ..kernels.linalg import squares
from ..sensors.coverage import FieldOfView
from ..sensors.geometry import ObservationGeometry, geometry_of
from ..sensors.scans import Scan
from .clutter import log_density
from .fine_gate import GatedPairs, fine_gate, log_weighted
from .gating import coarse_gate, gate_sizes
from .screening import Screen

_LOG_MISSED = -1.0
_LEAST_CATALOG = 300  # a match with a smaller one is no more surprising


class Gated(NamedTuple):
    scan: Scan
    geometry: ObservationGeometry
    rows: Index
    prediction: Prediction
    cartesian: Mask  # by component
    matches: GatedPairs


class BestMatches(NamedTuple):
    """By tracklet."""

    log_ratio: Array  # that it is that track's, over its being an unknown object's; -inf if none is in its gate
    row: Index  # the track's
    noise_scale: Array
    delay_s: Array  # how far behind its prediction the track would be


class Gater:
    """`deferred` says which of some rows are not to be offered a scan."""

    def __init__(
        self,
        catalog: Catalog,
        motion: Motion,
        settings: Settings,
        deferred: Callable[[Index, float, ObservationGeometry], Mask],
    ) -> None:
        self.catalog, self._motion, self._settings, self._deferred = catalog, motion, settings, deferred
        self.gates = gate_sizes(settings.association.gate_probability)
        self.screen = Screen(catalog, motion, settings.orbits, self.gates[4])

    def gated(
        self, scan: Scan, field: FieldOfView, on_ground: bool, finished: Callable[[str], None] = lambda _: None
    ) -> Gated:
        geometry = geometry_of(scan.observed, scan.representative, scan.time_s)
        rows = self.screen.nearby_rows(scan, geometry, field, on_ground)
        rows = rows[~self._deferred(rows, scan.time_s, geometry)]
        finished("screen")
        return self._gated(scan, geometry, rows, finished)

    def gated_with(self, scan: Scan, rows: Index) -> Gated:
        """Against these tracks alone."""
        return self._gated(scan, geometry_of(scan.observed, scan.representative, scan.time_s), rows, lambda _: None)

    def _gated(self, scan: Scan, geometry: ObservationGeometry, rows: Index, finished: Callable[[str], None]) -> Gated:
        catalog = self.catalog
        orbits, mixtures = catalog.orbits.take(rows), catalog.mixtures(rows)
        missed = (catalog.tracks["log_miss_probability"][rows] < _LOG_MISSED) & (orbits["model"] == Model.NUMERICAL)
        prediction = predict(self._motion, orbits, mixtures, scan.time_s, self._settings.orbits, missed)
        cartesian = self._motion.cartesian(prediction.orbits)
        finished("predict")

        pairs = coarse_gate(prediction.mixtures, prediction.elements, cartesian, geometry, self.gates[4])
        matches = fine_gate(self._motion, prediction, scan, pairs, self.gates)
        return Gated(scan, geometry, rows, prediction, cartesian, matches)

    def best_matches(self, gated: Gated, field: FieldOfView) -> BestMatches:
        """Each tracklet on its own, for trying readings of a scan against each other."""
        matches, prediction, count = gated.matches, gated.prediction, len(gated.scan.representative)
        log_ratio = log_weighted(prediction, matches)
        log_ratio -= log_density(gated.scan, field)[matches.tracklet]
        log_ratio -= math.log(max(int(np.count_nonzero(self.catalog.tracks["version"])), _LEAST_CATALOG))
        best = best_in_group(matches.tracklet, log_ratio, count)
        found, best = best >= 0, best[best >= 0]
        result = BestMatches(np.full(count, -np.inf), np.full(count, -1), np.full(count, np.inf), np.zeros(count))
        result.log_ratio[found], result.noise_scale[found] = log_ratio[best], matches.noise_scale[best]
        result.row[found] = gated.rows[prediction.owner[matches.component[best]]]
        motion_rad_s = prediction.elements[matches.component[best], MEAN_MOTION]
        result.delay_s[found] = -measured_longitudes(prediction, matches, best)[0] / motion_rad_s
        return result


def measured_longitudes(prediction: Prediction, matches: GatedPairs, chosen: Index) -> tuple[Array, Array]:
    """Some matches as measurements of how far their tracks are ahead of prediction, in radians; and each one's gain.

    The filter's correction is only that times the gain.
    """
    along = prediction.mixtures.root[matches.component[chosen], LONGITUDE, :6]
    after = squares(along[:, None] @ matches.covariance_root[chosen])[:, 0, 0]
    gain = np.maximum(1 - after / (along**2).sum(axis=1), math.ulp(1.0))
    return (along * matches.correction[chosen]).sum(axis=1) / gain, gain
