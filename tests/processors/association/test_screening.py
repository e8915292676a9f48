"""The screen against brute force: every object's own SGP4 position, at every frame."""

from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH

from skyledger.processors.sensors.coverage import field_of_view
from skyledger.processors.sensors.geometry import geometry_of
from skyledger.processors.sensors.scans import scans_of
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.sky import Sky, low_orbits
from skyledger.schemas import Cone, Sensor, SensorLimits


def mixed_sky(rng):
    """Low, transfer and geosynchronous orbits."""
    sets = low_orbits(1800, rng)
    sets[1000:1400, :2], sets[1400:, :2] = (1.65e-4, 0.72), (7.29e-5, 0.001)
    sets[1000:, 2], sets[1000:, 6] = rng.uniform(0.02, 0.4, 800), 0.0
    return Sky([str(number + 1) for number in range(len(sets))], sets, EPOCH, rng)


@pytest.mark.parametrize(
    ("limits", "cone"),
    [
        (SensorLimits(el_deg=(2.0, 80.0), range_km=(0.0, 2500.0)), None),
        (SensorLimits(az_deg=(100.0, 260.0), range_km=(900.0, 1500.0)), None),
        (SensorLimits(range_km=(10_000.0, 60_000.0)), Cone(ra_deg=200.0, dec_deg=0.0, radius_deg=5.0)),
        (SensorLimits(), Cone(ra_deg=200.0, dec_deg=20.0, radius_deg=10.0)),
    ],
)
@pytest.mark.parametrize("in_order", [True, False])
def test_the_screen_keeps_all_that_is_in_view_and_little_else(limits, cone, in_order):
    sky = mixed_sky(rng := np.random.default_rng(0))
    sensor = Sensor("radar", 25.0, 0.0, 0.0, detection_probability=1.0, false_alarms_per_frame=0.0, limits=limits)
    (tracker := Tracker({"s": sensor})).load(sky.catalog())
    times_s, in_view, kept = np.arange(0.0, 4 * 3600, 90.0), 0, 0
    for time_s in times_s if in_order else rng.permutation(times_s):
        frame = sky.look("s", sensor, EPOCH + timedelta(seconds=time_s), cone)
        (scan,) = scans_of(frame, sensor)
        geometry = geometry_of(scan.observed, scan.representative, scan.time_s)
        rows = tracker.search_context.screen.nearby_rows(scan, geometry, field_of_view(sensor, frame), True)
        seen = {sky.truth[one.id] for one in frame.observations}
        assert seen <= {tracker.catalog.ids[row] for row in rows}
        in_view, kept = in_view + len(seen), kept + len(rows)
    assert 200 < in_view <= kept < min(6 * in_view, len(times_s) * len(sky.ids) / 20)
