"""Time scales, reference frames and what a sensor measures, against astropy and finite differences."""

from datetime import UTC, datetime

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import GCRS, ITRS, TEME, AltAz, CartesianRepresentation, EarthLocation, SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers
from helpers import EPOCH

from skyledger.processors.astro import earth
from skyledger.processors.astro.constants import LIGHT_KM_S
from skyledger.processors.astro.elements import from_cartesian, from_classical, to_cartesian
from skyledger.processors.astro.timescales import to_datetime, to_seconds
from skyledger.processors.sensors import measurement as m
from skyledger.processors.sensors.coverage import sun_direction
from skyledger.schemas import Frame, Sensor

iers.conf.auto_download = False
iers.conf.auto_max_age = None

TIMES = [datetime(2010, 3, 4, 5, 6, 7, tzinfo=UTC), datetime(2016, 12, 31, 23, 30, tzinfo=UTC), EPOCH]
POINT_KM = np.array([5000.0, -4000.0, 3000.0])
SITE = {"latitude_deg": 30.57, "longitude_deg": -86.21, "height_m": 34.7}
PLACE = EarthLocation.from_geodetic(-86.21, 30.57, 34.7)


def site_row(sensor, elapsed_s=0.0):
    frame = Frame(frame_id="f", sensor_id="s", time=EPOCH, observations=[])
    return m.observer_table(sensor, frame, np.array([to_seconds(EPOCH) + elapsed_s]))[0]


def overhead_state(row):
    offset_km = 900 * row[m.UP : m.UP + 3] + 700 * row[m.EAST : m.EAST + 3] - 400 * row[m.NORTH : m.NORTH + 3]
    return np.array([[*(row[:3] + offset_km), 3.0, -5.0, 4.0]])


@pytest.mark.parametrize("time", TIMES)
def test_time_is_tai_and_comes_back(time):
    assert to_seconds(time) == pytest.approx((Time(time) - Time("2000-01-01T12:00:00", scale="tai")).sec, abs=1e-6)
    assert to_datetime(to_seconds(time)) == time


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(("frame", "rotation"), [(ITRS, earth.itrf_to_gcrf), (TEME, earth.teme_to_gcrf)])
def test_frames_agree_with_astropy_to_ten_centimetres(time, frame, rotation):
    given = frame(CartesianRepresentation(POINT_KM * u.km), obstime=Time(time))
    expected_km = given.transform_to(GCRS(obstime=Time(time))).cartesian.xyz.to_value(u.km)
    assert np.linalg.norm(rotation(np.array([to_seconds(time)]))[0] @ POINT_KM - expected_km) < 1e-4


def test_the_sun_is_where_astropy_has_it():
    expected = get_sun(Time(EPOCH)).cartesian.xyz.value
    assert sun_direction(to_seconds(EPOCH)) == pytest.approx(expected / np.linalg.norm(expected), abs=2e-4)


def test_azimuth_elevation_and_range_are_of_the_place_one_light_time_ago():
    row = site_row(Sensor("radar", **SITE))
    state = overhead_state(row)
    measured = m.measure_all(state, row)[0]
    then_km = state[0, :3] - state[0, 3:] * measured[m.RANGE] / LIGHT_KM_S
    time = Time(EPOCH)
    fixed = GCRS(CartesianRepresentation(then_km * u.km), obstime=time).transform_to(ITRS(obstime=time))
    local = ITRS(fixed.cartesian - PLACE.get_itrs(time).cartesian, obstime=time, location=PLACE)
    expected = local.transform_to(AltAz(obstime=time, location=PLACE))
    assert measured[m.RANGE] == pytest.approx(expected.distance.to_value(u.km), abs=1e-4)
    assert measured[[m.AZ, m.EL]] % (2 * np.pi) == pytest.approx([expected.az.rad, expected.alt.rad], abs=2e-7)


def test_astrometric_angles_are_those_of_the_star_behind_the_object():
    apparent_row, row = (site_row(Sensor("optical", **SITE, angles=angles)) for angles in ("apparent", "astrometric"))
    apparent, astrometric = (m.measure_all(overhead_state(row), one)[0, :2] * u.rad for one in (apparent_row, row))
    star = SkyCoord(*astrometric).transform_to(GCRS(obstime=Time(EPOCH)))
    assert SkyCoord(star.ra, star.dec).separation(SkyCoord(*apparent)) < 0.05 * u.arcsec
    assert SkyCoord(*astrometric).separation(SkyCoord(*apparent)) > 5 * u.arcsec


def test_rates_are_the_derivatives_of_their_coordinates():
    sensor, step_s = Sensor("radar", **SITE, angles="apparent"), 0.01
    state = overhead_state(site_row(sensor))
    elements = from_cartesian(state)

    def at(elapsed_s):
        moved = to_cartesian(elements + np.eye(6)[5] * elements[0, 0] * elapsed_s)
        return m.measure_all(moved, site_row(sensor, elapsed_s))[0]

    slope = (at(step_s) - at(-step_s)) / (2 * step_s)
    assert at(0)[[m.RA_RATE, m.DEC_RATE, m.RANGE_RATE]] == pytest.approx(slope[[m.RA, m.DEC, m.RANGE]], rel=2e-5)


@pytest.mark.parametrize(("elevation_deg", "arcmin"), [(5, 9.9), (10, 5.3), (45, 0.97)])
def test_refraction_is_as_in_the_almanacs(elevation_deg, arcmin):
    plain, bent = (site_row(Sensor("optical", **SITE, refraction=on)) for on in (False, True))
    level, up = plain[m.NORTH : m.NORTH + 3], plain[m.UP : m.UP + 3]
    place_km = plain[:3] + 40_000 * (level * np.cos(np.radians(elevation_deg)) + up * np.sin(np.radians(elevation_deg)))
    lifted, true = (m.measure_all(np.array([[*place_km, 0, 0, 0]]), row)[0, m.EL] for row in (bent, plain))
    assert np.degrees(lifted - true) * 60 == pytest.approx(arcmin, rel=0.06)


def test_elements_come_back_from_a_state():
    rng = np.random.default_rng(0)
    classical = rng.uniform([5e-5, 0, 0, 0, 0, 0], [1.1e-3, 0.95, 3.1, 6.3, 6.3, 6.3], (2000, 6))
    states = to_cartesian(from_classical(classical))
    assert to_cartesian(from_cartesian(states)) == pytest.approx(states, abs=1e-5)
    momentum = np.cross(states[:, :3], states[:, 3:])
    assert momentum[:, 2] / np.linalg.norm(momentum, axis=1) == pytest.approx(np.cos(classical[:, 2]))
