"""Murphy et al., section V: the hand-over, the sweep of d_max, and the nine-frame filter.

Each image is a FITS file that goes the way it does in `track`.
"""

import math
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..processors.astro.timescales import to_seconds
from ..processors.imaging.camera import camera_of
from ..processors.imaging.matched_filter.bank import responses_of
from ..processors.imaging.matched_filter.likelihood import false_alarm_probability, posterior
from ..processors.imaging.matched_filter.particles import draw_particles
from ..processors.imaging.matched_filter.priors import pool_priors, track_priors
from ..processors.imaging.pipeline import particles_of, search_image
from ..processors.imaging.records import ImageRecordTable, Particles
from ..processors.initiation.pool import Pool
from ..processors.kernels.arrays import Array
from ..processors.sensors.measurement import RANGE, RANGE_RATE, measure_all
from ..processors.tracker import Tracker
from ..schemas import Settings
from ..schemas.settings import ImageSettings
from .murphy_scene import SNR, HandoverGeometry, hand_over, nine_frames
from .results import Figure, Result
from .shots import Shot

RUNS = 200
FAINT_SNR = 3.0
ALARM_LEVELS = 0.1, 0.01, 0.001
_HAND_OVER_S, _FRAME_GAP_S = 120.0, 20.0
_PAPERS_RAD_S = 0.1
_SWEEPS_RAD_S = {"arc": (0.03, _PAPERS_RAD_S, 0.3, 1.0), "shape": (0.001, 0.003, 0.01, 0.03)}


class Filtered(NamedTuple):
    sigmas: Array  # of range and range rate: before the first frame, and after each
    mahalanobis: float  # the truth's Mahalanobis distance at the end
    first_found: int  # the number of the frame, or 0


def detected_share(runs: int, rng: np.random.Generator) -> float:
    scene, found = hand_over(), 0
    for _ in range(runs):
        shot = scene.shot(_HAND_OVER_S, SNR, rng)
        _, result = scene.handed_over(rng).observe_image(shot.reduced, shot.frame, "")
        found += any(map(shot.holds, result.detections))
    return found / runs


def false_alarms(frames: int, rng: np.random.Generator) -> list[int]:
    """How many empty frames give a detection, at each of ALARM_LEVELS."""
    scene, probabilities = hand_over(), []
    tracker = scene.handed_over(rng, Settings(images=ImageSettings(false_alarm_probability=ALARM_LEVELS[0])))
    for _ in range(frames):
        tracker.catalog.table(ImageRecordTable).items.clear()
        shot = scene.shot(_HAND_OVER_S, 0.0, rng)
        rows = search_image(tracker.search_context, shot.reduced, shot.frame).detections
        probabilities.append(min((row.false_alarm_probability or 0.0 for row in rows), default=1.0))
    return [sum(probability <= level for probability in probabilities) for level in ALARM_LEVELS]


def sweep(runs: int, rng: np.random.Generator) -> dict[str, Array]:
    """For each metric and d_max: the templates, and the share detected. The arcs' are in balls."""
    scene, totals = hand_over(), {metric: np.zeros((len(limits), 2)) for metric, limits in _SWEEPS_RAD_S.items()}
    for _ in range(runs):
        tracker, shot = scene.handed_over(rng), scene.shot(_HAND_OVER_S, SNR, rng)
        image, camera = shot.reduced.image, camera_of(shot.reduced, scene.second.sensor, shot.frame)
        particles = _particles(tracker, scene, shot)
        weight, states, nuisances = draw_particles(particles.prior, particles.counts, tracker.motion, camera.time_s)
        arcs_px = np.nan_to_num(camera.arcs_px(states, nuisances), nan=-1e7)
        for metric, limits in _SWEEPS_RAD_S.items():
            for k, limit_rad_s in enumerate(limits):
                settings = ImageSettings(
                    metric="arc" if metric == "arc" else "shape",
                    partition="ball" if metric == "arc" else "hyperplane",
                    max_dissimilarity_px=limit_rad_s / camera.exposure_s / camera.plate.scale_rad,
                    max_templates=2000,
                )
                found = responses_of(image.normalised, image.bad, image.psf_px, arcs_px, weight, settings)
                detected = false_alarm_probability(weight, found.scores)[0] <= settings.false_alarm_probability
                totals[metric][k] += found.templates, detected
    return {metric: total / runs for metric, total in totals.items()}


def filtered(snr: float, rng: np.random.Generator) -> Filtered:
    scene, first_found, moments = nine_frames(), 0, []
    tracker = scene.handed_over(rng)
    for number in range(1, 10):
        shot = scene.shot(number * _FRAME_GAP_S, snr, rng)
        moments += [_moments(tracker, scene, shot)] if number == 1 else []
        _, result = tracker.observe_image(shot.reduced, shot.frame, "")
        first_found = first_found or number * any(map(shot.holds, result.detections))
        moments.append(_moments(tracker, scene, shot))
    mean, covariance = moments[-1]
    error = scene.second.measurement(scene.path, shot.frame.time)[[RANGE, RANGE_RATE]] - mean
    sigmas = np.sqrt([np.diag(covariance) for _, covariance in moments])
    return Filtered(sigmas, math.sqrt(error @ np.linalg.solve(covariance, error)), first_found)


def _particles(tracker: Tracker, scene: HandoverGeometry, shot: Shot) -> Particles:
    """The first sighting's track, once it has one; until then its region, or the arcs that it is linked to."""
    camera, pool = camera_of(shot.reduced, scene.second.sensor, shot.frame), tracker.catalog.table(Pool)
    regions = (
        (name, prior)
        for name, prior in pool_priors(pool, camera, "", tracker.settings)
        if pool.arcs[prior.basis].sensor_id == "first"
    )
    name, prior = next(chain(track_priors(tracker.search_context, shot.frame), regions))
    particles = particles_of(tracker.search_context, name, prior, camera, shot.reduced)
    assert particles is not None
    return particles


def _moments(tracker: Tracker, scene: HandoverGeometry, shot: Shot) -> tuple[Array, Array]:
    """Of the particles' range and range rate from the second telescope."""
    particles, time = _particles(tracker, scene, shot), shot.frame.time
    weight, states, _ = draw_particles(particles.prior, particles.counts, tracker.motion, to_seconds(time))
    values = measure_all(states, scene.second.site_row(time))[:, [RANGE, RANGE_RATE]]
    bound = np.isfinite(values[:, 0])
    values, weight = values[bound], posterior(weight, particles.sums, particles.energies)[bound]
    return np.average(values, axis=0, weights=weight), np.cov(values.T, aweights=weight, ddof=0)


def run(runs: int) -> Result:
    rng = np.random.default_rng(2015)
    detected, alarms, swept = detected_share(runs, rng), false_alarms(2 * runs, rng), sweep(-(-runs // 5), rng)
    bright = [filtered(SNR, rng) for _ in range(-(-runs // 4))]
    faint = [filtered(FAINT_SNR, rng) for _ in range(-(-runs // 10))]
    shrunk = np.array([one.sigmas[0] / one.sigmas[-1] for one in bright])
    papers = swept["arc"][_SWEEPS_RAD_S["arc"].index(_PAPERS_RAD_S)]

    def percent(flags: list[Any]) -> float:
        return round(100 * float(np.mean(flags)), 1)

    figures = [
        Figure(f"hand-over at SNR {SNR}: detected in {runs} runs, %", round(100 * detected, 1)),
        Figure(f"false alarms in {2 * runs} empty frames, at 0.1/0.01/0.001", [*map(float, alarms)]),
        Figure(f"templates at d_max = {_PAPERS_RAD_S} rad s (ours: in the image only)", round(papers[0]), 80),
    ]
    for metric, limits in _SWEEPS_RAD_S.items():
        name = f"{metric}s, d_max = {'/'.join(map(str, limits))}"
        figures.append(Figure(f"{name}: templates", swept[metric][:, 0].round().tolist()))
        figures.append(Figure(f"{name}: detected, %", (100 * swept[metric][:, 1]).round().tolist()))
    figures += [
        Figure(
            f"nine frames, {len(bright)} runs: range/rate spreads shrink, median", np.median(shrunk, 0).round().tolist()
        ),
        Figure("nine frames: both shrink tenfold, %", percent(list(shrunk.min(axis=1) >= 10))),
        Figure("nine frames: truth within 3 sigma, %", percent([one.mahalanobis <= 3 for one in bright])),
        Figure(
            f"at SNR {FAINT_SNR:g}, {len(faint)} runs: found by frame 1/3/6/9, %",
            [percent([0 < one.first_found <= number for one in faint]) for number in (1, 3, 6, 9)],
        ),
        Figure(f"at SNR {FAINT_SNR:g}: truth within 3 sigma, %", percent([one.mahalanobis <= 3 for one in faint])),
    ]

    def draw(page: Any) -> None:
        left, *others = page.subplots(1, 3)
        for metric, limits in _SWEEPS_RAD_S.items():
            left.semilogx(swept[metric][:, 0], 100 * swept[metric][:, 1], "o-", label=f"by {metric}")
            for limit, (templates, share) in zip(limits, swept[metric], strict=True):
                left.annotate(limit, (templates, 100 * share), (4, -11), textcoords="offset points", fontsize=8)
        left.set(title="Hand-over, marked with d_max (rad s)", xlabel="templates", ylabel="detected, %", ylim=(-8, 104))
        left.margins(x=0.15)
        left.legend()
        for k, (axes, name) in enumerate(zip(others, ("range, km", "range rate, km/s"), strict=True)):
            for snr, group in ((SNR, bright), (FAINT_SNR, faint)):
                low, middle, high = np.percentile([one.sigmas[:, k] for one in group], [10, 50, 90], axis=0)
                axes.semilogy(middle, "o-", label=f"SNR {snr:g} a frame")
                axes.fill_between(range(len(middle)), low, high, alpha=0.2)
            axes.set(title="Median, and 10 to 90%", xlabel="frames", ylabel=f"spread of {name}")
            axes.legend()

    return Result("Murphy et al.: the matched filter bank", figures, draw)
