"""Bryant, chapter 7: the GLMB follows fifty CubeSats from a launcher, through radars' gaps, misses and clutter."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from ..processors.astro.elements import STATE_SIZE, from_cartesian, to_cartesian
from ..processors.breakup import glmb
from ..processors.breakup.hypotheses import certain
from ..processors.breakup.orbit_candidates import ScanConditions, offspring
from ..processors.breakup.releases import Releases, offsets_at
from ..processors.dynamics.motion import Motion
from ..processors.dynamics.short_period import mean_of
from ..processors.kernels.arrays import Array
from ..processors.sensors.coverage import coverage_probability
from ..schemas import Sensor, SensorLimits, Sigma
from .launches import FILTER, Network, Parent, osculating_candidates, survivors_at
from .results import Figure, Result
from .set_metrics import ospa

RUNS = 10
LAUNCHER = Parent(2457799.645833, 6862.340, 2.4234e-3, (97.604, 134.959, 80.761, 274.512))
DEPLOYMENTS = {"fixed directions": 0.0, "scattered directions": 5.0}  # degrees each way, which the filter is not told
CAPS = glmb.Truncation(hypotheses=100, tracks=200, components=1, detection_tempering=0.75)
_START_S, _PAIRS, _PAIR_S, _HOURS = 295 * 60.0, 25, 10.0, 25
_SPEED_KM_S, _SIGMA_KM_S, _BEARINGS_DEG = 0.0015, 5e-5, np.array([150.0, 210.0])
_SURVIVAL, _DETECTION, _SPAWNING, _CLUTTER = 0.99, 0.95, 0.07, 10.0
_FILTER = replace(FILTER, process_noise_scale=4.0)  # over hours, the gravity that it lacks shows
_TEMPERED = 1 - 1e-6, 1 - 1e-4  # survival and spawning, as the sampler is told them (Table 7.5)
_CLUTTER_MARGIN = np.array([0.01, 0.01, 5.0, 0.02])  # about the cluster: azimuth, elevation, range and its rate
# Tables 7.2 and 7.3: the site; the limits of azimuth, elevation and range; and the errors of range and the angles.
_RADARS = [
    ((30.57, -86.21, 34.7), (145, 215), (1, 90), 13210, (0.0321, 0.0154, 0.0147)),
    ((54.37, -0.67, 338.9), (285, 189), (4, 70), 4820, (0.05, 0.022, 0.02)),
    ((64.29, -149.19, 213.3), (170, 110), (1, 90), 4910, (0.0625, 0.0791, 0.024)),
    ((41.75, -70.54, 80.3), (347, 227), (3, 80), 5555, (0.026, 0.026, 0.022)),
    ((39.14, -121.35, 115.7), (126, 6), (3, 80), 5555, (0.035, 0.032, 0.033)),
    ((52.74, 174.09, 89.8), (259, 19), (1, 30), 4910, (0.0029, 0.054, 0.053)),
    ((76.57, -68.3, 424.7), (297, 177), (3, 80), 5555, (0.026, 0.026, 0.022)),
    ((48.72, -97.9, 347.3), (313, 62), (2, 45), 3300, (0.028, 0.0125, 0.0086)),
]
SENSORS = [
    Sensor(
        "radar",
        *site,
        detection_probability=_DETECTION,
        sigma=Sigma(range_km=sigmas[0], range_rate_km_s=sigmas[0] * 1e-4, az_deg=sigmas[1], el_deg=sigmas[2]),
        limits=SensorLimits(az_deg=azimuth, el_deg=elevation, range_km=(0, farthest_km)),
    )
    for site, azimuth, elevation, farthest_km, sigmas in _RADARS
]


def kicks_km_s(scatter_deg: Array) -> Array:
    """Aft, one to each side of the plane. The thesis shows the directions only in figures, so these are ours."""
    bearing = np.radians(_BEARINGS_DEG + scatter_deg)
    return _SPEED_KM_S * np.column_stack([0 * bearing, np.cos(bearing), np.sin(bearing)])


def scans(scatter_deg: float, hours: float, rng: np.random.Generator) -> Iterator[tuple[ScanConditions, Array]]:
    """The scans in which something is in view, each by the radar that sees the most, with the true states."""
    releases_s = _START_S + _PAIR_S * np.arange(_PAIRS + 1)
    elapsed_s = np.union1d(np.arange(60.0, hours * 3600 + 1, 60.0), releases_s)
    times_s, first = LAUNCHER.epoch_s + elapsed_s, int(np.searchsorted(elapsed_s, _START_S))
    kicks = {first + pair: kicks_km_s(rng.uniform(-scatter_deg, scatter_deg, 2)) for pair in range(_PAIRS)}
    network = Network(SENSORS, times_s)
    for scan, states in enumerate(LAUNCHER.paths(times_s, kicks)):
        elements, exact = from_cartesian(states), np.tile(1e-12 * np.eye(STATE_SIZE), (len(states), 1, 1))
        sites = zip(network.fields, network.sites[scan], strict=True)
        in_view = np.array([coverage_probability(*site, (0.0, 0.0, 0.0), elements, exact) > 0.5 for site in sites])
        sensor = np.lexsort((np.linalg.norm(network.sites[scan, :, :3] - states[0, :3], axis=1), -in_view.sum(axis=1)))[
            0
        ]
        if in_view[sensor].any():
            returns = network.measure(scan, sensor, states[in_view[sensor]], rng)
            returns[:, 0] = np.unwrap(returns[:, 0])
            low, high = returns.min(axis=0) - _CLUTTER_MARGIN, returns.max(axis=0) + _CLUTTER_MARGIN
            false = rng.uniform(low, high, (max(rng.poisson(_CLUTTER), 1), 4))
            returns = np.vstack([returns[rng.random(len(returns)) < _DETECTION], false])
            yield (
                network.view(scan, np.full(len(returns), sensor), returns, math.log(_CLUTTER / np.prod(high - low))),
                states,
            )


def history(scatter_deg: float, rng: np.random.Generator, hours: float = _HOURS) -> Array:
    """By scan: its hour, the true count, the likeliest, and the position OSPA in km.

    Only the launcher spawns, and only on schedule: with the thesis's tempering the sampler would spawn at every scan.
    """
    motion, mixtures, epoch_s = Motion(_FILTER), LAUNCHER.prior(0.1, 0.0005, rng), LAUNCHER.epoch_s
    hypotheses, launcher, rows = certain(1), np.ones(1, bool), []
    for view, states in scans(scatter_deg, hours, rng):
        time_s, count = view.scan.time_s, len(launcher)
        parents = np.flatnonzero(launcher & (1 < time_s - LAUNCHER.epoch_s - _START_S < _PAIRS * _PAIR_S + 1))
        parts = [survivors_at(motion, mixtures, epoch_s, time_s)]
        centre = mean_of(parts[0].elements[parts[0].mixtures.offsets[[launcher.argmax()]]])
        last_s = np.array([time_s - _PAIR_S])
        for kick in kicks_km_s(np.zeros(2)):
            release = Releases(last_s, last_s, kick[None], np.array([_SIGMA_KM_S]))
            offsets = offsets_at(centre, time_s, release, 0.002, numerical=True)
            parts.append(offspring(motion, parts[0], parents, offsets, np.ones(1), time_s))
        needs, counts = np.concatenate([np.arange(count), parents, parents]), (count, 2 * len(parents))
        existence, tempered = np.repeat([_SURVIVAL, _SPAWNING], counts), np.repeat(_TEMPERED, counts)
        roles = glmb.Roles(
            needs, np.where(launcher[needs], needs, glmb.NONE), existence, tempered, np.zeros(len(needs), bool)
        )
        hypotheses, mixtures, row, _ = glmb.update(
            hypotheses, osculating_candidates(motion, parts, view), roles, CAPS, rng
        )
        launcher, epoch_s = np.pad(launcher, (0, 2 * len(parents)))[row], time_s
        estimate = to_cartesian(mixtures.mean[mixtures.offsets[hypotheses.estimate()]])
        rows.append(
            ((time_s - LAUNCHER.epoch_s) / 3600, len(states), len(estimate), ospa(estimate[:, :3], states[:, :3], 10.0))
        )
    return np.array(rows)


def run(runs: int = RUNS) -> Result:
    rng = np.random.default_rng(7)
    histories = {name: [history(scatter_deg, rng) for _ in range(runs)] for name, scatter_deg in DEPLOYMENTS.items()}
    figures = []
    for (name, found), in_thesis in zip(histories.items(), (51, 49), strict=True):
        figures.append(Figure(f"{name}: objects at the end", [one[-1, 2].item() for one in found], in_thesis))
        figures.append(Figure(f"{name}: last position OSPA, km", [round(one[-1, 3].item(), 2) for one in found]))

    def draw(page: Any) -> None:
        for (name, found), (count, distance) in zip(histories.items(), page.subplots(2, 2, sharex=True), strict=True):
            count.plot(found[0][:, 0], found[0][:, 1], color="0.8", linewidth=4, label="truth")
            for one in found:
                count.plot(one[:, 0], one[:, 2], linewidth=0.8)
                distance.semilogy(one[:, 0], one[:, 3], ".", markersize=2)
            count.set(title=f"{name}: likeliest count", xlabel="hours")
            distance.set(title="position OSPA, km", xlabel="hours")
            count.legend(fontsize=8)

    return Result(f"Bryant, chapter 7: the GLMB on a launcher's CubeSats, {runs} runs of each", figures, draw)
