"""SGP4 against Vallado's cases, and the integrator against Kepler and a laser-ranged orbit."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.optimize import least_squares
from sgp4.api import WGS72, Satrec

from skyledger.processors.astro.constants import DAY_S
from skyledger.processors.astro.earth import itrf_to_gcrf
from skyledger.processors.astro.elements import from_cartesian, from_classical, to_cartesian
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.catalog.entries import epoch_of, set_of
from skyledger.processors.dynamics.element_sets import fit_sets, sgp4_gcrf, sgp4_teme
from skyledger.processors.dynamics.forces import force_model
from skyledger.processors.dynamics.trajectories import integrate
from skyledger.schemas import Settings
from skyledger.schemas.formats.tle import parse_tle


def test_sgp4_gives_vallados_states(data):
    lines = [line for line in (data / "formats/sgp4/SGP4-VER.TLE").read_text().splitlines() if line[:2] in ("1 ", "2 ")]
    blocks = (data / "formats/sgp4/tcppver.out").read_text().split(" xx")[1:]
    compared = 0
    for first, second, block in zip(lines[::2], lines[1::2], blocks, strict=True):
        if first[2:7] in ("33333", "33334", "33335"):  # made to raise SGP4's errors
            continue
        expected = np.array([line.split()[:7] for line in block.splitlines() if len(line.split()) >= 7], float)
        entry = parse_tle(first, second)
        epoch_s = np.full(len(expected), epoch_of(entry))
        found = sgp4_teme(np.tile(set_of(entry.elements), (len(expected), 1)), epoch_s, epoch_s + 60 * expected[:, 0])
        error_km = np.abs(found[:, :3] - expected[:, 1:4]).max()
        assert error_km < 0.01, entry.track_id
        compared += len(expected)
    assert compared > 500


def test_an_element_set_is_recovered_from_its_state():
    sets = np.array(
        [[1.1e-3, 0.001, 0.9, 1, 2, 3, 1e-4], [1.46e-4, 0.7, 1.1, 4, 5, 0.5, 0], [7.3e-5, 2e-4, 0.1, 1, 1, 1, 0]]
    )
    epoch_s = np.full(3, 7e8)
    fitted = fit_sets(from_cartesian(sgp4_gcrf(sets, epoch_s, epoch_s)), epoch_s, sets[:, 6])
    assert sgp4_gcrf(fitted, epoch_s, epoch_s + 86400) == pytest.approx(
        sgp4_gcrf(sets, epoch_s, epoch_s + 86400), abs=0.1
    )


@pytest.mark.parametrize("classical", [(1.1e-3, 0.001, 0.9), (1.66e-4, 0.72, 0.4), (7.29e-5, 0.0, 0.0)])
@pytest.mark.parametrize("elapsed_s", [86400.0, -86400.0])
def test_two_body_integration_stays_on_keplers_ellipse(classical, elapsed_s):
    elements = from_classical(np.array([[*classical, 1.0, 2.0, 3.0]]))
    end = integrate(force_model(0, False), to_cartesian(elements), np.array([7e8]), np.array([7e8 + elapsed_s]))[0]
    elements[0, 5] += elements[0, 0] * elapsed_s
    assert np.linalg.norm(end[:3] - to_cartesian(elements)[0, :3]) < 0.005


def test_lageos_is_predicted_half_a_day_ahead_within_2_m(data):
    lines = (data / "lageos-2016/lageos2_cpf_160213_5441.sgf").read_text().splitlines()
    table = np.array([line.split()[2:8] for line in lines if line.startswith("10 ")], float)
    mjd_zero = datetime(1858, 11, 17, tzinfo=UTC)
    time_s = np.array([to_seconds(mjd_zero + timedelta(day, second)) for day, second in table[:, :2]])
    true_km = (itrf_to_gcrf(time_s) @ table[:, 3:, None])[:, :, 0] / 1000
    settings, half = Settings().orbits, len(time_s) // 2
    forces = force_model(settings.gravity_degree, settings.sun_and_moon)

    def errors_km(state, chosen):
        count = len(time_s[chosen])
        start = np.tile([*state, 0.0, 0.0008], (count, 1))
        return integrate(forces, start, np.full(count, time_s[1]), time_s[chosen])[:, :3] - true_km[chosen]

    guess = [*true_km[1], *(true_km[2] - true_km[0]) / 600]
    fit = least_squares(lambda state: errors_km(state, slice(0, half, 4)).ravel(), guess, x_scale="jac")
    worst_m = 1000 * np.linalg.norm(errors_km(fit.x, slice(half, None)), axis=1).max()
    print(f"LAGEOS: {worst_m:.1f} m")
    assert worst_m < 2


def test_the_near_earth_kernel_is_the_sgp4_packages():
    """Over every branch: low perigees, round and retrograde orbits, heavy drag of either sign, and decay."""
    rng, count = np.random.default_rng(0), 20_000
    motion_rad_s = rng.uniform(6.0, 16.6, count) * 2 * np.pi / DAY_S
    e, bstar = 10 ** rng.uniform(-6, -0.3, count), rng.choice([-1, 0, 1, 1], count) * 10 ** rng.uniform(-6, -1, count)
    inclination = np.clip(rng.uniform(-0.1, 3.24, count), 0, np.pi)
    sets = np.column_stack([motion_rad_s, e, inclination, *rng.uniform(0, 2 * np.pi, (3, count)), bstar])
    minutes, expected, record = rng.uniform(-3000, 10_000, count), np.full((count, 6), np.nan), Satrec()
    for row, (n, e, i, node, perigee, anomaly, bstar) in enumerate(sets):
        record.sgp4init(WGS72, "i", 0, 18263.5 - 32 / DAY_S, bstar, 0.0, 0.0, e, perigee, i, anomaly, 60 * n, node)
        error, position, velocity = record.sgp4_tsince(minutes[row])
        expected[row] = np.nan if error else position + velocity
    ours, sane = sgp4_teme(sets, np.zeros(count), 60 * minutes), ~(np.linalg.norm(expected[:, :3], axis=1) > 30_000)
    assert 0.03 < np.isnan(expected[:, 0]).mean() < 0.5
    np.testing.assert_allclose(ours[sane, :3], expected[sane, :3], rtol=0, atol=1e-5)
    np.testing.assert_allclose(ours[sane, 3:], expected[sane, 3:], rtol=0, atol=1e-8)


def test_an_orbit_that_reenters_spoils_no_other():
    states = np.zeros((2, 6))
    states[:, 0], states[:, 4] = 7000.0, [3.0, 7.55]
    found = integrate(force_model(8, True), states, np.zeros(2), np.full(2, 100.0 * 60))
    assert np.isnan(found[0]).all()
    assert (found[1] == integrate(force_model(8, True), states[1:], np.zeros(1), np.full(1, 100.0 * 60))).all()
