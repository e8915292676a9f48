"""The measurement model against the light-time equation, solved by iteration."""

import numpy as np
import pytest
from helpers import EPOCH

from skyledger.processors.astro.constants import LIGHT_KM_S
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.sensors.measurement import RANGE, measure_each, observer_table
from skyledger.schemas import Frame, Sensor


@pytest.mark.parametrize("two_way", [False, True])
def test_a_range_is_the_signals_path(two_way):
    frame, time_s = Frame(frame_id="f", sensor_id="s", time=EPOCH, observations=[]), to_seconds(EPOCH)

    def site_row(ago_s):
        return observer_table(Sensor("radar", 20.0, 0.0, 0.0), frame, np.array([time_s - ago_s]))

    turn = np.arctan2(*site_row(0)[0, 1::-1]) + 1.1  # low in the east, towards which the site moves
    state = np.array([42164 * np.cos(turn), 42164 * np.sin(turn), 0, -3.07 * np.sin(turn), 3.07 * np.cos(turn), 0])
    down_s = up_s = 0.0
    for _ in range(5):
        bounce_km = state[:3] - state[3:] * down_s
        down_s, up_s = (np.linalg.norm(bounce_km - site_row(ago_s)[0, :3]) / LIGHT_KM_S for ago_s in (0, down_s + up_s))
    assert (up_s - down_s) * LIGHT_KM_S / 2 > 0.05
    expected_km = LIGHT_KM_S * ((up_s + down_s) / 2 if two_way else down_s)
    assert measure_each(state[None], site_row(0), np.array([two_way]))[0, RANGE] == pytest.approx(expected_km, abs=1e-4)
