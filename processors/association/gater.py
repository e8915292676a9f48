"""A scan against the catalog, up to its gated pairs: screen, predict, and gate twice. It changes nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...schemas import Settings
from ..astro.elements import LONGITUDE, MOTION
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..estimation.prediction import Prediction, predict
from ..kernels.arrays import Array, Index, Mask, Records, best_in_group
from ..sensors.coverage import FieldOfView
from ..sensors.geometry import ObservationGeometry, geometry_of
from ..sensors.scans import Scan
from .clutter import log_density
from .gating import coarse_gate, gate_sizes
from .likelihoods import GatedPairs, fine_gate
from .screening import Screen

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
    key: Records  # the track's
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
        self._catalog, self._motion, self._settings, self._deferred = catalog, motion, settings, deferred
        self.gates = gate_sizes(settings.association.gate_probability)
        self.screen = Screen(catalog, motion, settings.orbits, self.gates[4])

    def gated(
        self, scan: Scan, field: FieldOfView, on_ground: bool, finished: Callable[[str], None] = lambda _: None
    ) -> Gated:
        catalog, geometry = self._catalog, geometry_of(scan.observed, scan.representative, scan.time_s)
        rows = self.screen.candidates(scan, geometry, field, on_ground)
        rows = rows[~self._deferred(rows, scan.time_s, geometry)]
        finished("screen")

        prediction = predict(
            self._motion, catalog.orbits[rows], catalog.mixtures(rows), scan.time_s, self._settings.orbits
        )
        cartesian = self._motion.cartesian(prediction.orbits)
        finished("predict")

        pairs = coarse_gate(prediction.mixtures, prediction.elements, cartesian, geometry, self.gates[4])
        return Gated(
            scan, geometry, rows, prediction, cartesian, fine_gate(self._motion, prediction, scan, pairs, self.gates)
        )

    def best_matches(self, gated: Gated, field: FieldOfView) -> BestMatches:
        """Each tracklet on its own, for trying readings of a scan against each other."""
        matches, prediction, count = gated.matches, gated.prediction, len(gated.scan.representative)
        log_ratio = matches.log_likelihood + np.log(prediction.mixtures.weight[matches.component])
        log_ratio -= log_density(gated.scan, field)[matches.tracklet]
        log_ratio -= math.log(max(np.count_nonzero(self._catalog.tracks["version"]), _LEAST_CATALOG))
        best = best_in_group(matches.tracklet, log_ratio, count)
        found, best = best >= 0, best[best >= 0]
        result = BestMatches(
            np.full(count, -np.inf), np.zeros(count, np.uint64), np.full(count, np.inf), np.zeros(count)
        )
        result.log_ratio[found], result.noise_scale[found] = log_ratio[best], matches.noise_scale[best]
        result.key[found] = self._catalog.tracks["key"][gated.rows[prediction.owner[matches.component[best]]]]
        result.delay_s[found] = delays_s(prediction, matches, best)
        return result


def delays_s(prediction: Prediction, matches: GatedPairs, chosen: Index) -> Array:
    """How far behind its prediction each of some matches puts its track."""
    component = matches.component[chosen]
    ahead_rad = (prediction.mixtures.root[component, LONGITUDE, :6] * matches.correction[chosen]).sum(axis=1)
    return -ahead_rad / prediction.elements[component, MOTION]
