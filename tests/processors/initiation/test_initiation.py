"""First orbits, against brute force, the numerical integrator, simulated skies and a real arc."""

import math
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH
from msgspec.structs import replace
from scipy.interpolate import BarycentricInterpolator

from skyledger.processors.astro.constants import MU_KM3_S2
from skyledger.processors.astro.earth import itrf_to_gcrf, site_axes_itrf
from skyledger.processors.astro.elements import from_cartesian, from_classical, to_cartesian, to_classical
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.dynamics.forces import force_model
from skyledger.processors.dynamics.secular import drift_all
from skyledger.processors.dynamics.short_period import mean_of, osculating_of
from skyledger.processors.dynamics.trajectories import integrate
from skyledger.processors.initiation.admissible_region import admissible, constraints_of, mixture_cells, states_at
from skyledger.processors.initiation.pool import Pool
from skyledger.processors.sensors import sightlines as s
from skyledger.processors.sensors.scans import scans_of
from skyledger.processors.tracker import Tracker
from skyledger.scenarios import rutten
from skyledger.scenarios.new_objects import RADAR, from_an_empty_catalog, short_arcs
from skyledger.scenarios.sky import CLUTTER, Sky, low_orbits
from skyledger.schemas import Cone, Frame, Observation, Sensor, Settings, Sigma
from skyledger.schemas.formats.config import read_sensors
from skyledger.schemas.formats.files import read_observations
from skyledger.schemas.revisions import revise
from skyledger.schemas.settings import InitiationSettings

RATES = "ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s"
TELESCOPE = replace(rutten.TELESCOPE, sigma=replace(rutten.TELESCOPE.sigma, ra_rate_deg_s=2e-5, dec_rate_deg_s=2e-5))


def unknown_sky(count, seed=0):
    rng = np.random.default_rng(seed)
    sets = low_orbits(count, rng)
    sets[:, 2] = np.radians(rng.uniform(70, 100, count))
    return Sky([f"object {number}" for number in range(count)], sets, EPOCH, rng)


def sources_by_track(tracker, sky, frames):
    results = [tracker.observe(frame).result() for frame in frames]
    revise(results)
    sources = {state.track_id: set() for state in tracker.states() if state.status == "validated"}
    for item in (item for result in results for item in result.associations if item.track_id in sources):
        sources[item.track_id].add(sky.truth[item.observation_id])
    return sources


@pytest.mark.parametrize("classical", [(1.1e-3, 0.001, 0.9), (1.0e-3, 0.001, 1.7), (7.29e-5, 0.0, 0.0)])
def test_the_quick_model_follows_the_integrator_for_half_a_turn(classical):
    start = to_cartesian(from_classical(np.array([[*classical, 1.0, 2.0, 3.0]])))
    elapsed_s = np.linspace(0, math.pi / classical[0], 8)
    exact = integrate(force_model(2, False, 0), np.tile(start[0], (8, 1)), np.zeros(8), elapsed_s)
    quick = to_cartesian(osculating_of(drift_all(np.repeat(mean_of(from_cartesian(start)), 8, axis=0), elapsed_s)))
    assert np.linalg.norm(quick[:, :3] - exact[:, :3], axis=1).max() < 0.4


def test_the_admissible_region_is_where_the_elements_say_and_its_mixture_covers_it():
    sky, quiet = rutten.cluster_sky(np.random.default_rng(0)), replace(TELESCOPE, false_alarms_per_frame=0)
    when = rutten.EPOCH + timedelta(hours=2)
    (scan,) = scans_of(sky.look("s", quiet, when, rutten.cone_about(sky, when, 1.0), RATES), quiet)
    line, limits = s.sightlines_of(scan.observed, scan.members)[0], constraints_of(InitiationSettings())
    ranges_km, rates_km_s = np.linspace(200, 70_000, 150), np.linspace(-6, 6, 101)
    grid = np.stack(np.meshgrid(ranges_km, rates_km_s, indexing="ij")).reshape(2, -1)
    motion, e = to_classical(from_cartesian(states_at(line, *grid)))[:, :2].T
    axis_km = np.cbrt(MU_KM3_S2 / motion**2)
    expected = (
        (axis_km <= limits.most_axis_km)
        & (e <= limits.most_eccentricity)
        & (axis_km * (1 - e) >= limits.least_perigee_km)
    )
    assert expected.sum() > 1000 and (admissible(line, ranges_km, rates_km_s, limits).ravel() == expected).all()

    cells = mixture_cells(line, limits, (0.0, math.inf), 120)
    sigmas = np.linalg.norm((grid.T[expected, None] - cells[:, :2]) / cells[:, 2:], axis=2).min(axis=1)
    assert 60 < len(cells) <= 140 and sigmas.max() < 2


def test_an_arc_that_no_orbit_admits_is_uncorrelated_with_that_reason():
    far_only = replace(TELESCOPE, limits=replace(TELESCOPE.limits, range_km=(10_000, 60_000)))
    too_fast = Observation(ra_deg=250.0, dec_deg=-30.0, ra_rate_deg_s=0.5, dec_rate_deg_s=0.5)
    frame = Frame(frame_id="f", sensor_id="s", time=rutten.EPOCH, observations=[too_fast])
    (found,) = Tracker({"s": far_only}).observe(frame).result().associations
    assert (found.track_id, found.reason) == (None, "no admissible orbit")


@pytest.mark.parametrize("fields", [(), ("az_deg", "el_deg", "range_km")], ids=["with range rate", "without"])
def test_a_radar_fills_an_empty_catalog(fields):
    sky = unknown_sky(30)
    frames = [sky.look("s", RADAR, EPOCH + timedelta(minutes=minute), fields=fields) for minute in range(330)]
    sources = sources_by_track(Tracker({"s": RADAR}), sky, frames)
    often = {name for name, count in Counter(sky.truth.values()).items() if count >= 8} - {CLUTTER}
    found = [name for (name,) in sources.values()]
    assert len(found) == len(set(found)) and len(often) > 20 and often <= set(found) <= set(sky.ids)


def test_full_states_make_a_track():
    sky, sensor = unknown_sky(5), Sensor("radar", 0.0, 0.0, 0.0, sigma=Sigma(position_km=0.1, velocity_km_s=0.001))
    tracker = Tracker({"s": sensor})
    for minute in range(0, 50, 10):
        time = EPOCH + timedelta(minutes=minute)
        observations = [
            Observation(position_km=state[:3], velocity_km_s=state[3:]) for state in sky.states(time).tolist()
        ]
        outcome = tracker.observe(Frame(frame_id=str(minute), sensor_id="s", time=time, observations=observations))
    states = {state.track_id: state for state in tracker.states()}
    assert [state.status for state in states.values()] == ["validated"] * 5
    assert np.array([states[name].position_km for name in outcome.track_ids]) == pytest.approx(
        sky.states(time)[:, :3], abs=0.5
    )


@pytest.mark.parametrize("tagged", [True, False], ids=["tracklets", "single detections"])
def test_a_telescope_fills_an_empty_catalog_in_three_nights(tagged):
    objects, false_tracks = from_an_empty_catalog(0, half_slot_deg=2.5, tagged=tagged)
    assert objects >= 25 and false_tracks == 0


def test_orbits_far_from_the_ring_are_found_through_the_admissible_region():
    rng = np.random.default_rng(1)
    # Navigation and transfer orbits, which are overhead that night.
    sets = np.array([[1.46e-4, 0.01, 0.96, 5.5, 0.0, -1.8, 0.0], [1.1e-4, 0.6, 0.3, 1.0, 0.8, 1.9, 0.0]])
    sky = Sky(["navigation", "transfer"], sets, rutten.EPOCH, rng)
    times = [rutten.EPOCH + timedelta(minutes=45 * step) for step in range(7)]
    frames = [sky.look("s", TELESCOPE, time, Cone(0.0, -90.0, 180.0), RATES) for time in times]
    assert sorted(map(sorted, sources_by_track(Tracker({"s": TELESCOPE}), sky, frames).values())) == [
        ["navigation"],
        ["transfer"],
    ]


def test_a_tag_joins_single_detections_from_frame_to_frame():
    sky, tracker = rutten.cluster_sky(np.random.default_rng(0)), Tracker({"telescope": rutten.TELESCOPE})
    for frame in short_arcs(sky, rutten.EPOCH + timedelta(hours=1), 1.0, tagged=False):
        frame.observations = [
            replace(item, tag=sky.truth[item.id]) for item in frame.observations if sky.truth[item.id] != CLUTTER
        ]
        tracker.observe(frame)
    assert sorted(arc.tag for arc in tracker.catalog.table(Pool).arcs.values()) == sorted(sky.ids)


def test_clutter_makes_no_track_and_the_pool_levels_off():
    radar, telescope = replace(RADAR, false_alarms_per_frame=20.0), replace(TELESCOPE, false_alarms_per_frame=3.0)
    sky = Sky([], np.empty((0, 7)), rutten.EPOCH, np.random.default_rng(2))
    tracker = Tracker({"radar": radar, "telescope": telescope}, Settings(initiation=InitiationSettings(max_arcs=300)))
    sizes, dropped = [], 0
    for step in range(720):
        time = rutten.EPOCH + timedelta(minutes=2 * step)
        dropped += tracker.observe(sky.look("radar", radar, time)).dropped
        if step % 6 == 0:
            dropped += tracker.observe(sky.look("telescope", telescope, time, Cone(step / 2, 5.0, 2.0), RATES)).dropped
        tracker.catalog.clear_journal()
        sizes.append((len(tracker.catalog.table(Pool).arcs), len(tracker.catalog.table(Pool).candidates)))
    assert not [state for state in tracker.states() if state.status == "validated"]
    assert dropped > 0 and (np.max(sizes, axis=0) < [350, 1400]).all()


def test_the_real_arc_alone_gives_one_track_that_holds_the_precise_range(data):
    folder = data / "telescope-2020"
    sensors = read_sensors(folder / "sensors.toml")
    ((_, frame),) = read_observations(list(folder.glob("*.tdm")), sensors).items
    tracker = Tracker(sensors)
    assert len(set(tracker.observe(frame).track_ids) - {None}) == 1
    (state,) = tracker.states()

    fixed_km = np.array(
        [line.split()[1:4] for line in (folder / "COD21234.EPH_M").read_text().splitlines() if line[:4] == "PG16"],
        float,
    )
    gps_s = (state.epoch - state.epoch.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds() + 18
    near = np.arange(13, 23)
    (sensor,), turn = sensors.values(), itrf_to_gcrf(np.array([to_seconds(state.epoch)]))[0]
    site_km = turn @ site_axes_itrf(sensor.latitude_deg, sensor.longitude_deg, sensor.height_m)[0]
    true_km = np.linalg.norm(turn @ BarycentricInterpolator(900.0 * near, fixed_km[near])(gps_s) - site_km)
    range_km = np.linalg.norm(line := state.position_km - site_km)
    sigma_km = math.sqrt(line @ np.array(state.covariance_km_km_s)[:3, :3] @ line) / range_km
    print(f"range {range_km:.0f} km, sigma {sigma_km:.0f} km, precise {true_km:.0f} km")
    assert abs(range_km - true_km) < 2 * sigma_km < 0.2 * true_km


@pytest.mark.parametrize(("later_hours", "most_passed"), [(4, 0.1), (26, 0.22)])
def test_the_screen_passes_a_true_second_arc_and_few_others(later_hours, most_passed):
    rng, count = np.random.default_rng(3), 300
    shapes = rng.uniform(6e-5, 1.6e-4, count), rng.uniform(0, 0.6, count) ** 2, rng.uniform(0, 1.2, count)
    sets = np.column_stack([*shapes, *rng.uniform(0, math.tau, (3, count)), np.zeros(count)])
    sky, quiet = (
        Sky([str(k) for k in range(count)], sets, rutten.EPOCH, rng),
        replace(TELESCOPE, false_alarms_per_frame=0),
    )
    first, second = (
        sky.look("s", quiet, rutten.EPOCH + timedelta(hours=hours), fields=RATES) for hours in (2, later_hours)
    )
    (tracker := Tracker({"s": quiet})).observe(first)
    pool, (scan,) = tracker.catalog.table(Pool), scans_of(second, quiet)

    def source(candidate_id):
        return sky.truth[pool.arcs[pool.candidates[candidate_id].arc_ids[0]].observations[0].observation_ids[0]]

    later = [sky.truth[item.id] for item in second.observations]
    passed = list(pool.regions.reached(s.sightlines_of(scan.observed, scan.members), count))
    both = set(map(source, pool.candidates)) & set(later)
    assert len(both) > 50
    assert sum(source(one.candidate_id) == later[one.attributable] for one in passed) >= 0.98 * len(both)
    assert sum(len(one.likeliest()) for one in passed) < most_passed * pool.hypotheses * len(later)


def test_several_streaks_on_each_visit_join_into_arcs_and_make_a_track():
    sets = np.array([[7.3e-5, 0.004, 0.1, 1.0, 0.5, rutten.SLOT_RAD - 1.5, 0.0]])
    sky = Sky(["drifter"], sets, rutten.EPOCH, np.random.default_rng(0))
    quiet = replace(TELESCOPE, false_alarms_per_frame=0, detection_probability=1.0)
    times = [rutten.EPOCH + timedelta(minutes=visit + k / 2) for visit in (0, 20, 90, 240) for k in range(4)]
    frames = [sky.look("s", quiet, time, Cone(0.0, -90.0, 180.0), RATES) for time in times]
    assert list(sources_by_track(Tracker({"s": quiet}), sky, frames).values()) == [{"drifter"}]
