"""Hussein et al., section 5: ten objects that start together, and one precise orbit of each some days later."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from ..processors.association.assignment import best_assignment
from ..processors.association.clusters import AssociationGraph
from ..processors.astro.constants import DAY_S, MU_KM3_S2
from ..processors.astro.elements import (
    LONGITUDE,
    MEAN_MOTION,
    cartesian_jacobian,
    from_cartesian,
    from_classical,
    to_cartesian,
)
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.forces import force_model
from ..processors.dynamics.trajectories import integrate
from ..processors.kernels.arrays import Array
from ..processors.maintenance.divergence import CBTA_GATE, Gaussians, divergences
from .results import Figure, Result

RUNS, DAYS = 200, (1, 3, 5)
# Table 1: semi-major axis in km, eccentricity, and in degrees inclination, node, perigee and true anomaly.
REGIMES = {
    "LEO": (6991.0, 0.0, 97.9, 207.0, 0.0, -30.0),
    "MEO": (26600.0, 0.2, 55.0, 207.0, -120.0, 20.0),
    "GTO": (24567.0, 0.716286, 11.0, 207.0, 0.0, 169.0),
    "GEO": (42164.0, 0.0, 0.0, 0.0, 0.0, 300.0),
}
_TRACK_SIGMA, _MEASURED_SIGMA = np.repeat([0.1, 1e-3], 3), np.repeat([1e-3, 1e-5], 3)
_START_S = to_seconds(datetime(2004, 1, 1, 23, 30, tzinfo=UTC))
_SPREADS_KM, _SPREADS_M_S = (0.0, 0.5, 1.0, 1.5, 2.0), (3, 5, 7, 9)

Propagator = Callable[[Array, float], Array]  # states [objects, points, 6] and seconds, to elements


class Case(NamedTuple):
    regime: str
    days: float
    equinoctial: bool = False
    spread_km: float = 1.0
    spread_m_s: float = 3.0
    perturbed: bool = False
    objects: int = 10


def true_positives(case: Case, runs: int, rng: np.random.Generator) -> list[float]:
    """In %: by the least Bhattacharyya divergence, by CBTA, and by a global assignment of the divergences."""
    count, propagate = runs * case.objects, _perturbed if case.perturbed else _two_body
    true = _nominal(case.regime) + rng.normal(0, np.repeat([case.spread_km, case.spread_m_s / 1000], 3), (count, 6))
    tracks = _unscented(true + rng.normal(0, _TRACK_SIGMA, true.shape), propagate, case)
    measured = to_cartesian(propagate(true[:, None], case.days * DAY_S)[:, 0]) + rng.normal(
        0, _MEASURED_SIGMA, true.shape
    )
    seen = Gaussians(measured, np.tile(np.diag(_MEASURED_SIGMA**2), (count, 1, 1)))
    if case.equinoctial:
        inverse = np.linalg.inv(cartesian_jacobian(from_cartesian(measured)))
        seen = Gaussians(from_cartesian(measured), inverse @ seen.covariance @ inverse.transpose(0, 2, 1))

    run, track, orbit = np.indices((runs, case.objects, case.objects)).reshape(3, -1)
    track, orbit = track + run * case.objects, orbit + run * case.objects
    found = divergences(tracks, seen, track, orbit, case.equinoctial)
    divergence, chi_square = found.bhattacharyya.reshape(count, -1), found.chi_square.reshape(count, -1)
    own = np.arange(count) % case.objects
    gain = np.maximum(1e5 - found.bhattacharyya, 1.0)  # the paper has no new objects, so any pair beats none
    right = (
        divergence.argmin(axis=1) == own,
        (chi_square.argmin(axis=1) == own) & (chi_square.min(axis=1) <= CBTA_GATE),
        best_assignment(AssociationGraph(track, orbit, gain, count, count)).tracklet == np.arange(count),
    )
    return [round(100 * float(one.mean()), 1) for one in right]


def run(runs: int = RUNS) -> Result:
    rng = np.random.default_rng(3)
    figures = [
        Figure(f"{regime}, {days} d, {axes}", true_positives(Case(regime, days, axes == "equinoctial"), runs, rng))
        for axes in ("Cartesian", "equinoctial")
        for regime in REGIMES
        for days in DAYS
    ]
    perturbed = Case("MEO", 1, equinoctial=True, perturbed=True, objects=4)
    figures.append(
        Figure("MEO, 1 d, equinoctial, perturbed, 4 objects", true_positives(perturbed, max(runs // 2, 1), rng))
    )

    def draw(page: Any) -> None:
        for axes, regime in zip(page.subplots(1, len(REGIMES), sharey=True), REGIMES, strict=True):
            for number, spread_m_s in enumerate(_SPREADS_M_S):
                cases = (Case(regime, DAYS[-1], False, spread_km, spread_m_s) for spread_km in _SPREADS_KM)
                rates = np.array([true_positives(case, runs, rng) for case in cases])
                axes.plot(_SPREADS_KM, rates[:, 0], f"C{number}-", label=f"{spread_m_s} m/s")
                axes.plot(_SPREADS_KM, rates[:, 1], f"C{number}--")
            axes.set(title=regime, xlabel="spread in position, km")
        page.axes[0].set_ylabel("true positives, %")
        page.axes[0].legend(title="spread in velocity")
        page.suptitle("Cartesian, after 5 days: Bhattacharyya (solid) and CBTA (dashed)")

    title = f"Hussein et al.: true positives, % (Bhattacharyya, CBTA, global assignment), {runs} runs"
    return Result(title, figures, draw)


def _nominal(regime: str) -> Array:
    axis_km, e, *angles_deg = REGIMES[regime]
    inclination, node, perigee, anomaly = np.radians(angles_deg)
    eccentric = 2 * math.atan(math.sqrt((1 - e) / (1 + e)) * math.tan(anomaly / 2))
    classical = math.sqrt(MU_KM3_S2 / axis_km**3), e, inclination, node, perigee, eccentric - e * math.sin(eccentric)
    return to_cartesian(from_classical(np.array([classical])))[0]


def _unscented(means: Array, propagate: Propagator, case: Case) -> Gaussians:
    """With alpha 1, beta 2 and kappa 0."""
    steps = math.sqrt(6) * np.diag(_TRACK_SIGMA)
    points = propagate(means[:, None] + np.vstack([np.zeros(6), steps, -steps]), case.days * DAY_S)
    if case.equinoctial:
        points[..., LONGITUDE] -= math.tau * np.round((points[..., LONGITUDE] - points[:, :1, LONGITUDE]) / math.tau)
    else:
        points = to_cartesian(points.reshape(-1, 6)).reshape(points.shape)
    mean = points[:, 1:].mean(axis=1)
    apart = points - mean[:, None]
    return Gaussians(mean, np.einsum("k,nki,nkj->nij", [2.0] + [1 / 12] * 12, apart, apart))


def _two_body(states: Array, elapsed_s: float) -> Array:
    elements = from_cartesian(states.reshape(-1, 6))
    elements[:, LONGITUDE] += elements[:, MEAN_MOTION] * elapsed_s
    return elements.reshape(states.shape)


def _perturbed(states: Array, elapsed_s: float) -> Array:
    """An 8 by 8 field, the Sun and Moon, drag and radiation pressure."""
    with_area = np.pad(states.reshape(-1, 6), ((0, 0), (0, 2)), constant_values=0.02)
    start_s = np.full(len(with_area), _START_S)
    later = integrate(force_model(8, True), with_area, start_s, start_s + elapsed_s)
    return from_cartesian(later).reshape(states.shape)
