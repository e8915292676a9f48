"""A thousand tracks and a thousand measurements in a plane: a frame of the whole tracker, beside Stone Soup's."""

import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec

import numpy as np

from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.estimation.mixtures import single_gaussians
from skyledger.processors.kernels.arrays import Array
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.planar_motion import PlanarModel
from skyledger.schemas import Frame, Limits, Observation, Sensor, Sigma

_EPOCH = datetime(2025, 3, 1, tzinfo=UTC)
_SIDE_KM, _SIGMA_KM, _SIGMA_KM_S, _NOISE, _DETECTION = 2000.0, 0.5, 0.1, 1e-3, 0.99
_FRAMES = 21
Given = list[int | None]  # each measurement's track


def run(arguments: Namespace) -> Iterator[str]:
    for name, pairs in (("sparse", 0), ("a third contested", 1 / 6)):
        yield from (f"{name}: {line}" for line in _frame(arguments, pairs))


def _frame(arguments: Namespace, pairs_per_track: float) -> Iterator[str]:
    """The tracks of a pair fly together, three sigmas apart. Ours is the median frame, and Stone Soup's the first."""
    count, rng = 20 if arguments.quick else 1000, np.random.default_rng(0)
    states = np.column_stack([rng.uniform(0, _SIDE_KM, (count, 2)), rng.normal(0, 1, (count, 2))])
    pairs = round(count * pairs_per_track)
    states[:pairs] = states[pairs : 2 * pairs] + np.array([3 * _SIGMA_KM, 0, 0, 0])
    start = rng.normal(states, [_SIGMA_KM, _SIGMA_KM, _SIGMA_KM_S, _SIGMA_KM_S])
    frames = [rng.permutation(rng.normal(states[:, :2] + k * states[:, 2:], _SIGMA_KM)) for k in range(1, _FRAMES + 1)]
    given, seconds = zip(*_ours(start, frames), strict=True)
    measured, ours, ours_s = frames[0], given[0], float(np.median(seconds))
    yield f"{count:,} tracks: {1e3 * ours_s:.1f} ms a frame"
    methods = ["GNN"] if pairs else ["GNN", "JPDA with LBP"]
    for name in methods if find_spec("stonesoup") and not arguments.quick else ():
        theirs, theirs_s = _stone_soup(start, measured, name)
        same = sum(a == b for a, b in zip(ours, theirs, strict=True))
        yield f"Stone Soup's {name}: {theirs_s:.1f} s; {theirs_s / ours_s:.0f} times faster; {same} associations equal"


def _ours(start: Array, frames: list[Array]) -> Iterator[tuple[Given, float]]:
    sensor = Sensor("radar", 0.0, 0.0, 0.0, _DETECTION, false_alarms_per_frame=1.0, sigma=Sigma(position_km=_SIGMA_KM))
    catalog = (tracker := Tracker({"plane": sensor})).catalog
    rows = catalog.rows_for([str(number) for number in range(len(start))])
    catalog.orbits["model"][rows], catalog.orbits["epoch_s"][rows] = (
        tracker.motion.register(PlanarModel(_NOISE)),
        to_seconds(_EPOCH),
    )
    mean, root = np.zeros((len(rows), 9)), np.diag([_SIGMA_KM, _SIGMA_KM, 1e-6, _SIGMA_KM_S, _SIGMA_KM_S, *[1e-6] * 4])
    mean[:, [0, 1, 3, 4]] = start
    catalog.set_mixtures(rows, single_gaussians(mean, np.tile(root, (len(rows), 1, 1))))
    catalog.touch(rows)
    for number, measured in enumerate(frames, 1):
        seen = [Observation(id=str(k), position_km=(x, y, 0.0)) for k, (x, y) in enumerate(measured.tolist())]
        when = _EPOCH + timedelta(seconds=number)
        frame = Frame(frame_id=str(number), sensor_id="plane", time=when, coverage=Limits(), observations=seen)
        start_s = time.perf_counter()
        outcome = tracker.observe(frame)
        elapsed_s = time.perf_counter() - start_s
        yield [int(name) if name and name.isdecimal() else None for name in outcome.track_ids], elapsed_s


def _stone_soup(start: Array, measured: Array, name: str) -> tuple[Given, float]:
    """Its KD-tree in front of either method, and one unscented update for each track."""
    from stonesoup.dataassociator.probability import JPDAwithLBP
    from stonesoup.dataassociator.tree import DetectionKDTreeGNN2D, DetectionKDTreeMixIn
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import UnscentedKalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import UnscentedKalmanUpdater

    model, when = LinearGaussian(4, (0, 2), _SIGMA_KM**2 * np.eye(2)), _EPOCH + timedelta(seconds=1)
    predictor = UnscentedKalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(_NOISE)] * 2))
    updater, covariance = UnscentedKalmanUpdater(model), np.diag([_SIGMA_KM, _SIGMA_KM_S] * 2) ** 2
    tracks = {Track([GaussianState(one[[0, 2, 1, 3]], covariance, _EPOCH)]): k for k, one in enumerate(start)}
    detections = {Detection(point, timestamp=when, measurement_model=model): k for k, point in enumerate(measured)}
    if name == "GNN":
        kind, hypothesiser = DetectionKDTreeGNN2D, DistanceHypothesiser(predictor, updater, Mahalanobis(), 5.0)
    else:
        kind = type("TreeLBP", (DetectionKDTreeMixIn, JPDAwithLBP), {})
        hypothesiser = PDAHypothesiser(predictor, updater, _SIDE_KM**-2, prob_detect=_DETECTION, prob_gate=0.99999)
    associator = kind(hypothesiser=hypothesiser, predictor=predictor, updater=updater, max_distance=10 * _SIGMA_KM)
    given: Given = [None] * len(measured)
    start_s = time.perf_counter()
    for track, found in associator.associate(set(tracks), set(detections), when).items():
        best = found if name == "GNN" else max(found, key=lambda one: one.probability)
        track.append(updater.update(best) if best else best.prediction)
        if best:
            given[detections[best.measurement]] = tracks[track]
    return given, time.perf_counter() - start_s
