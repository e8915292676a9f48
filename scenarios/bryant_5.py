"""Bryant, chapter 5: the CPHD finds the orbits of fifty CubeSats, and of a rocket body's six fragments."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..processors.astro.elements import to_cartesian
from ..processors.breakup import cphd, fragmentation
from ..processors.breakup.orbit_candidates import offspring
from ..processors.breakup.releases import offsets_at
from ..processors.breakup.spawn_models import SpawnModel
from ..processors.dynamics.motion import Motion
from ..processors.dynamics.short_period import mean_of
from ..processors.kernels.arrays import Array
from ..schemas import Sensor, Sigma
from .intensity import Intensity, updated
from .launches import FILTER, Network, Parent, osculating_candidates, survivors_at
from .results import Figure, Result
from .set_metrics import ospa

RUNS = 1
_SCANS, _SCAN_S, _FIRST_RELEASE = 1000, 60.0, 398
_SURVIVAL = _DETECTION = 0.99
_MOST_COMPONENTS = 500
_LOG_CLUTTER = math.log(1e-9)  # there is none, but the update divides by it
_SIGMA = Sigma(az_deg=1.0, el_deg=1.0, range_km=0.015, range_rate_km_s=1e-6)
_SENSORS = [
    Sensor("radar", latitude, longitude, 0.0, detection_probability=_DETECTION, sigma=_SIGMA)
    for latitude in range(-75, 90, 30)
    for longitude in range(-180, 180, 30)
]


class Case(NamedTuple):
    """Tables 5.1 and 5.3."""

    name: str
    parent: Parent
    model: SpawnModel
    spawned: Array
    objects: int

    def kicks_km_s(self, rng: np.random.Generator) -> dict[int, Array]:
        if self.model.breaks_up:
            return {_FIRST_RELEASE: fragmentation.fragments(self.objects - 1, rng).delta_v_km_s}
        scans = _FIRST_RELEASE + np.cumsum([0, *rng.integers(4, 7, self.objects - 2)])
        bearing = np.radians(rng.uniform(135, 225, len(scans)))  # aft, as the QB50 study has it
        kicks = 0.0015 * np.column_stack([np.sin(bearing), np.cos(bearing), 0 * bearing])
        return dict(zip(scans.tolist(), kicks[:, None], strict=True))


CASES = (
    Case(
        "QB50",
        Parent(2457323.882, 6781.278, 6.833e-4, (51.644, 139.310, 88.039, 340.332)),
        SpawnModel(0.0, 0.0, 50.0, breaks_up=False, delta_v_km_s=(0.0, -0.00135, 0.0), sigma_km_s=0.0005),
        cphd.zero_inflated_poisson(1.042e-2, 1.0, 100),
        51,
    ),
    Case(
        "rocket body",
        Parent(2457410.344, 7115.626, 1.4457e-2, (96.449, 37.231, 107.633, 304.686)),
        SpawnModel(0.0, 0.0, 6.0),
        cphd.zero_inflated_poisson(3.115e-3, 6.0, 20),
        7,
    ),
)


def filtered(case: Case, times_s: Array, truth: list[Array], rng: np.random.Generator) -> Iterator[Intensity]:
    """Every component may spawn at every scan. Each object is measured by the sensor nearest it."""
    motion, network, prior = Motion(FILTER), Network(_SENSORS, times_s), case.parent.prior(0.1, 0.001, rng)
    found, shares = Intensity(np.eye(len(case.spawned))[1], np.ones(1), prior), case.model.shares
    for scan, (time_s, states) in enumerate(zip(times_s.tolist(), truth, strict=True)):
        nearest = np.linalg.norm(states[:, None, :3] - network.sites[scan, :, :3], axis=2).argmin(axis=1)
        sensors = np.unique(nearest).tolist()
        returns = np.vstack([network.measure(scan, sensor, states[nearest == sensor], rng) for sensor in sensors])
        view = network.view(scan, np.sort(nearest), returns, _LOG_CLUTTER)

        count = len(found.weight)
        old = survivors_at(motion, found.mixtures, time_s - _SCAN_S, time_s)
        last_s, parents = (
            np.full(len(old.parent_component), time_s - _SCAN_S),
            np.repeat(mean_of(old.elements), len(shares), axis=0),
        )
        offsets = offsets_at(parents, time_s, case.model.releases(last_s, last_s), 0.02, numerical=True)
        new = offspring(motion, old, np.arange(count), offsets, shares, time_s)
        candidates = osculating_candidates(motion, [old, new], view._replace(to_sun=None))
        candidates.detection[:] = _DETECTION

        expected = np.outer([_SURVIVAL, np.arange(len(case.spawned)) @ case.spawned], found.weight).ravel()
        cardinality = cphd.predicted_cardinality(found.cardinality, _SURVIVAL, case.spawned)
        found = updated(cardinality, expected, candidates, _MOST_COMPONENTS)
        yield found


def history(case: Case, rng: np.random.Generator, scans: int = _SCANS) -> Array:
    """By scan: the true count, the likeliest, the components, and the OSPA of position in m and velocity in m/s."""
    times_s = case.parent.epoch_s + _SCAN_S * np.arange(1, scans + 1)
    truth, rows = case.parent.paths(times_s, case.kicks_km_s(rng)), []
    for found, states in zip(filtered(case, times_s, truth, rng), truth, strict=True):
        estimate, true = 1000 * to_cartesian(found.estimate()), 1000 * states
        errors = ospa(estimate[:, :3], true[:, :3], 1000.0), ospa(estimate[:, 3:], true[:, 3:], 1.0)
        rows.append((len(states), found.cardinality.argmax(), len(found.weight), *errors))
    return np.array(rows)


def run(runs: int = RUNS) -> Result:
    rng = np.random.default_rng(5)
    histories = [[history(case, rng) for _ in range(runs)] for case in CASES]
    figures = []
    for case, found in zip(CASES, histories, strict=True):
        right = np.mean([one[:, 0] == one[:, 1] for one in found])
        figures.append(Figure(f"{case.name}: objects at the end", [one[-1, 1].item() for one in found], case.objects))
        figures.append(Figure(f"{case.name}: scans with the right count, %", round(100 * float(right), 1), 100))

    def draw(page: Any) -> None:
        hours = np.arange(1, _SCANS + 1) * _SCAN_S / 3600
        titles = "likeliest count", "components", "position OSPA, m", "velocity OSPA, m/s"
        for case, found, panels in zip(CASES, histories, page.subplots(2, 4, sharex=True), strict=True):
            panels[0].plot(hours, found[0][:, 0], color="0.8", linewidth=4, label="truth")
            for column, (panel, title) in enumerate(zip(panels, titles, strict=True), 1):
                panel.plot(hours, found[0][:, column], linewidth=0.8)
                panel.set(title=title if case is CASES[0] else "", xlabel="" if case is CASES[0] else "hours")
            panels[0].set(ylabel=case.name)
            panels[0].legend(fontsize=8)

    return Result("Bryant, chapter 5: orbits from the CPHD with spawning", figures, draw)
