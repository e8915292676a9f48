"""Small simulated skies, and what the tests ask of a tracker that has seen one."""

from datetime import timedelta

import numpy as np
from helpers import EPOCH

from skyledger.processors.tracker import Tracker
from skyledger.scenarios.sky import CLUTTER, Sky, low_orbits
from skyledger.schemas import Sensor, Sigma

RADAR = Sensor("radar", 75.0, 10.0, 0.0, sigma=Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015))


def polar_sky(count, seed=0):
    """Every object passes over RADAR on every revolution."""
    rng = np.random.default_rng(seed)
    sets = low_orbits(count, rng)
    sets[:, 2] = np.radians(rng.uniform(85, 95, count))
    return Sky([str(number + 1) for number in range(count)], sets, EPOCH, rng)


def minutes(start, stop, step=1):
    return [EPOCH + timedelta(minutes=minute) for minute in range(start, stop, step)]


def statuses(tracker):
    return {state.track_id: state.status for state in tracker.states()}


def right_share(tracker, sky, frames):
    pairs = [
        (sky.truth[item.id], track_id)
        for frame in frames
        for item, track_id in zip(frame.observations, tracker.observe(frame).track_ids, strict=True)
    ]
    return np.mean([source == track_id for source, track_id in pairs if source != CLUTTER])


def loaded(sky, sensor=RADAR, settings=None, **more_sensors):
    tracker = Tracker({"s": sensor, **more_sensors}, settings)
    tracker.load(sky.catalog())
    return tracker


def errors_km(tracker, sky, time):
    """Of each of the sky's objects, as predicted; and the chi-square of each."""
    found = tracker.predict(time, sky.ids)
    apart_km = np.array([one.position_km for one in found]) - sky.states(time)[:, :3]
    covariance = np.array([one.covariance_km_km_s for one in found])[:, :3, :3]
    return np.linalg.norm(apart_km, axis=1), (
        apart_km[:, None] @ np.linalg.solve(covariance, apart_km[..., None])
    ).ravel()
