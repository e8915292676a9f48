"""The air, the integrator and the process noise, against pymsis, SciPy and each other."""

import numpy as np
import pymsis
import pytest
from helpers import EPOCH
from scipy.integrate import solve_ivp

from skyledger.processors.astro.constants import DAY_S, EARTH_RADIUS_KM, J2, MU_KM3_S2
from skyledger.processors.astro.earth import itrf_to_gcrf, rough_sun_direction, site_axes_itrf
from skyledger.processors.astro.elements import LONGITUDE, from_classical, to_cartesian
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.dynamics.forces import force_model
from skyledger.processors.dynamics.motion import Motion
from skyledger.processors.dynamics.sgp4_model import sgp4_orbits
from skyledger.processors.dynamics.thermosphere import USUAL_AP, density_kg_m3, density_tables, usual_solar_flux
from skyledger.processors.dynamics.trajectories import Trajectories, integrate
from skyledger.processors.kernels.linalg import roots_of, squares
from skyledger.schemas.settings import OrbitSettings

START_S = to_seconds(EPOCH)
LOW, TRANSFER = [1.1e-3, 0.001, 0.9, 1.0, 2.0, 3.0], [1.66e-4, 0.72, 0.4, 1.0, 2.0, 3.0]


@pytest.mark.parametrize("classical", [LOW, TRANSFER], ids=["low", "transfer"])
def test_the_integrator_follows_scipys_under_j2(classical):
    start, pole = to_cartesian(from_classical(np.array([classical]))), itrf_to_gcrf(np.array([START_S]))[0, :, 2]

    def slope(_, state):
        radius_km, z_km = np.linalg.norm(state[:3]), state[:3] @ pole
        bulge = 1.5 * J2 * (EARTH_RADIUS_KM / radius_km) ** 2
        pull = state[:3] * (1 + bulge * (1 - 5 * (z_km / radius_km) ** 2)) + 2 * bulge * z_km * pole
        return np.append(state[3:], -MU_KM3_S2 / radius_km**3 * pull)

    theirs = solve_ivp(slope, (0, DAY_S / 2), start[0], "DOP853", rtol=1e-12, atol=1e-12).y[:3, -1]
    ours = integrate(force_model(2, False, 0), start, np.array([START_S]), np.array([START_S + DAY_S / 2]))[0, :3]
    assert np.linalg.norm(ours - theirs) < 0.003


def test_a_path_does_not_depend_on_what_was_asked_before():
    starts = np.column_stack([to_cartesian(from_classical(np.array([LOW, TRANSFER]))), [[0.02, 0.02, 0]] * 2])
    used, fresh = (Trajectories(force_model(20, True)) for _ in range(2))
    epoch_s, end_s = np.full(2, START_S), np.full(2, START_S + 30_000)
    for elapsed_s in (500, 20_000, -4000, 70_000, 100):
        used.states(starts, epoch_s, epoch_s + elapsed_s)
    assert (used.states(starts, epoch_s, end_s)[1] == fresh.states(starts[1:], epoch_s[1:], end_s[1:])[0]).all()


def test_the_tabulated_air_is_nrlmsise_with_its_bulge():
    rng, count, flux = np.random.default_rng(0), 300, usual_solar_flux(round(START_S / DAY_S))
    places = np.column_stack([rng.uniform(-80, 80, count), rng.uniform(0, 360, count), rng.uniform(200, 900, count)])
    indices = np.full(count, flux), np.full(count, flux), np.full((count, 7), USUAL_AP)
    times = np.full(count, np.datetime64(EPOCH.replace(tzinfo=None)))
    theirs = pymsis.calculate(times, places[:, 1], places[:, 0], places[:, 2], *indices, version=0)[:, 0]
    turn, (tables, _) = itrf_to_gcrf(np.array([START_S]))[0], density_tables(np.array([START_S]))
    positions_km = [turn @ site_axes_itrf(latitude, longitude, 1000 * km)[0] for latitude, longitude, km in places]
    ours = [density_kg_m3(tables, 0, tuple(position), rough_sun_direction(START_S)) for position in positions_km]
    assert np.std(np.log(ours / theirs)) < 0.12 and abs(np.mean(np.log(ours / theirs))) < 0.03


@pytest.mark.parametrize("model", ["sgp4", "numerical"])
def test_a_day_in_144_steps_adds_the_noise_of_a_day_in_one(model):
    motion, forces, epoch_s = Motion(OrbitSettings()), np.array([[0.02, 0.02, 0.0]]), np.array([START_S])

    def along_track_sigma(steps):
        if model == "sgp4":
            orbits, mean = sgp4_orbits(np.array([[*LOW, 1e-4]]), epoch_s), np.zeros((1, 9))
        else:
            orbits = motion.numerical.orbits_through(from_classical(np.array([LOW])), forces, epoch_s)
            mean = np.hstack([np.zeros((1, 6)), forces])
        root = np.zeros((1, 9, 9))
        for step in range(1, steps + 1):
            moved = motion.advance(orbits, mean, root, epoch_s + DAY_S * step / steps)
            mean, root = moved.mean, roots_of(squares(moved.propagated_root) + moved.noise)
            orbits["epoch_s"] = epoch_s + DAY_S * step / steps
        return np.linalg.norm(root[0, LONGITUDE])

    assert along_track_sigma(144) == pytest.approx(along_track_sigma(1), rel=0.05)


def test_an_orbit_that_starts_at_x_zero_is_integrated():
    forces, start = force_model(2, False, 0), np.array([[0.0, 7000.0, 0.0, -7.5, 0.0, 1.0]])
    exact, nudged = integrate(forces, np.vstack([start, start + np.eye(6)[0] * 1e-9]), np.zeros(2), np.full(2, 600.0))
    assert exact == pytest.approx(nudged, abs=1e-6) and exact[0] < -4000
