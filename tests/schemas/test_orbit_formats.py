"""Orbit messages and ephemerides: their keywords, and which of an object's orbits is used when."""

import numpy as np
import pytest
from format_samples import (
    CATALOG_MAKERS,
    SITE,
    START,
    at,
    cpf,
    iso,
    loaded,
    oem,
    oem_segment,
    saved,
    sp3,
    starlink,
    state,
)
from helpers import rows, settings_file, skyledger

from skyledger.cli.catalog_files import warn_of_stale
from skyledger.processors.astro.reference_frames import to_gcrf
from skyledger.processors.astro.timescales import to_seconds
from skyledger.schemas import InputError, Settings
from skyledger.schemas.formats.files import read_catalogs
from skyledger.schemas.formats.histories import schedule
from skyledger.schemas.formats.orbit_messages import AXES, COVARIANCE_KEYS
from skyledger.streams.inputs import input_from
from skyledger.streams.kafka.topics import KafkaRecord
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store

OPM = f"CCSDS_OPM_VERS = 3.0\nOBJECT_ID = 70001\nREF_FRAME = GCRF\nEPOCH = {iso(0)}\n"
OPM += "".join(f"{axis} = {value}\n" for axis, value in zip(AXES, state(900), strict=True))
LOWER = [(row + 1.0) * (row == column) for row in range(6) for column in range(row + 1)]
COVARIANCE = "".join(f"{key} = {value}\n" for key, value in zip(COVARIANCE_KEYS, LOWER, strict=True))
OMM = "NORAD_CAT_ID,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY\n"


def numbers_of(entry):
    return [*entry.state.position_km, *entry.state.velocity_km_s]


def element_set(seconds, anomaly_deg=0):
    return f"5,{iso(seconds)},14,0.001,98,10,20,{anomaly_deg}\n"


def test_stated_units_are_applied_or_declined(tmp_path):
    text = OPM.replace(f"= {state(900)[3]}", f"= {state(900)[3] * 1e3} [m/s]") + COVARIANCE.replace(
        "4.0", "4 [m**2/s**2]"
    )
    (entry,), _ = loaded(tmp_path, text)
    assert numbers_of(entry) == pytest.approx(state(900)) and entry.state.covariance_km_km_s[3][3] == pytest.approx(
        4e-6
    )
    with pytest.raises(InputError, match="X_DOT is in ft/s"):
        loaded(tmp_path, text.replace("[m/s]", "[ft/s]"))


@pytest.mark.parametrize("frame", ["TOD", "MOD", "TEME"])
def test_a_frames_own_epoch(tmp_path, frame):
    (entry,), _ = loaded(tmp_path, OPM.replace("GCRF", f"{frame}\nREF_FRAME_EPOCH = {iso(-1e8)}") + COVARIANCE)
    turn = to_gcrf(frame, to_seconds(at(-1e8)))
    assert entry.state.frame == "GCRF" and numbers_of(entry) == pytest.approx(turn @ state(900), abs=2e-3)
    assert np.array(entry.state.covariance_km_km_s) == pytest.approx(
        turn @ np.diag([1, 2, 3, 4, 5, 6]) @ turn.T, abs=1e-6
    )


def test_tnw_starts_along_the_velocity(tmp_path):
    assert loaded(tmp_path, OPM + "COV_REF_FRAME = TNW\n" + COVARIANCE)[0][0].state.covariance_frame == "TNW"
    axes = to_gcrf("TNW", 0.0, np.array([7000.0, 0, 0, 3, 4, 0]))[:3, :3].T
    assert axes == pytest.approx(np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]))


def test_an_unusable_covariance_costs_only_itself(tmp_path, caplog):
    (entry,), (reject,) = loaded(tmp_path, f"{OPM}COV_REF_FRAME = BODY\n{COVARIANCE}MAN_DURATION = 5\nMASSS = 3\n")
    assert entry.state.covariance_km_km_s is None and "frame BODY" in reject
    assert "`MAN_* (a planned maneuver)`, `MASSS`" in caplog.text


def test_a_covariance_of_zeros_is_named_and_left_out(tmp_path):
    (entry,), (reject,) = loaded(tmp_path, OPM + "".join(f"{key} = 0\n" for key in COVARIANCE_KEYS))
    assert entry.state.covariance_km_km_s is None and "not above zero" in reject


def test_mean_elements_in_other_axes_are_declined(tmp_path):
    with pytest.raises(InputError, match="other axes than SGP4's"):
        loaded(tmp_path, "REF_FRAME," + OMM + "EME2000," + element_set(0))


@pytest.mark.parametrize("near_s", [0, 1400, 1e5])
@pytest.mark.parametrize("make", [*CATALOG_MAKERS.values(), lambda count: sp3(count, velocities=True)])
def test_an_ephemeris_gives_the_state_nearest_the_observations(tmp_path, caplog, make, near_s):
    (entry,), rejects = loaded(tmp_path, make(20), [near_s], "MEME_70001_BALL_1.txt")
    seconds = min(round(near_s / 300), 19) * 300
    assert (entry.state.epoch, rejects, caplog.text) == (at(seconds), [], "")
    assert numbers_of(entry) == pytest.approx(state(seconds), abs=1e-6)


def test_names_frames_and_covariances_of_ephemerides(tmp_path):
    precise, predicted, operators = (
        loaded(tmp_path, make(9), [600], "MEME_70001_BALL")[0][0] for make in (sp3, cpf, starlink)
    )
    assert (precise.track_id, precise.state.frame) == ("E07", "ITRF")
    assert (predicted.track_id, predicted.name, predicted.state.frame) == ("70001", "ball", "EME2000")
    assert predicted.international_designator == "2023-045B"
    assert (operators.track_id, operators.name, operators.state.covariance_frame) == ("70001", "BALL", "RTN")
    assert np.diag(operators.state.covariance_km_km_s) == pytest.approx([3e-4] * 3 + [3e-10] * 3)


@pytest.mark.parametrize("name", CATALOG_MAKERS)
def test_a_cut_line_of_an_ephemeris_costs_only_itself(tmp_path, name):
    lines = CATALOG_MAKERS[name](20).split("\n")
    number = next(k for k, line in enumerate(lines) if k > 12 and len(line) > 50 and "e-" not in line)
    lines[number] = lines[number][:30]
    (entry,), (reject,) = loaded(tmp_path, "\n".join(lines), [0])
    assert f"line {number + 1}:" in reject and numbers_of(entry) == pytest.approx(state(0), abs=1e-5)


def test_too_few_positions_give_no_velocity(tmp_path):
    with pytest.raises(InputError, match="too few"):
        loaded(tmp_path, sp3(2))


def test_only_the_usable_span_is_used(tmp_path):
    text = oem(0).partition("META")[0] + oem_segment(range(0, 3000, 300), more=f"USEABLE_START_TIME = {iso(500)}\n")
    assert loaded(tmp_path, text)[0][0].state.epoch == at(600)


@pytest.mark.parametrize("own_segment", [True, False])
def test_a_burn_brings_a_new_state_and_coasting_none(tmp_path, own_segment):
    after = oem_segment(range(2700, 6000, 300), faster_km_s=0.001)
    text = oem(10) + (after if own_segment else after.partition("META_STOP\n")[2])
    reading = read_catalogs([saved(tmp_path, text)], times := [at(seconds) for seconds in (310, 1500, 3290, 5000)])
    plan = schedule(reading.items, reading.spans, times)
    assert [entry.state.epoch for _, entry in plan.first] == [at(300)]
    assert [(due.time, due.entry.state.epoch) for _, due in plan.later] == [(at(3290), at(3300))]


def test_a_covariance_between_states_is_kept(tmp_path):
    triangle = "\n".join(" ".join(map(str, LOWER[row * (row + 1) // 2 :][: row + 1])) for row in range(6))
    text = f"{oem(9)}COVARIANCE_START\nEPOCH = {iso(610)}\n{triangle}\nCOVARIANCE_STOP\n"
    (entry,), _ = loaded(tmp_path, text, [2400])
    assert entry.state.epoch == at(600) and np.diag(entry.state.covariance_km_km_s).tolist() == [6] * 3 + [15] * 3


def test_of_a_history_each_observation_gets_the_nearest_set(tmp_path):
    reading = read_catalogs([saved(tmp_path, OMM + "".join(element_set(day * 86400) for day in (30, -9, 0, 4)))])
    plan = schedule(reading.items, reading.spans, [at(day * 86400) for day in (-1, 1, 3, 5)])
    assert [entry.elements.epoch for _, entry in plan.first] == [START]
    assert [(due.time, due.entry.elements.epoch) for _, due in plan.later] == [(at(3 * 86400), at(4 * 86400))]
    assert [place[-6:] for place in plan.passed_over] == ["line 2", "line 3"]


def test_of_two_sets_with_one_epoch_the_later_is_used_and_both_are_named(tmp_path):
    entries, (reject,) = loaded(tmp_path, OMM + element_set(0, 1) + element_set(0, 2) + element_set(0, 2))
    assert {entry.elements.mean_anomaly_deg for entry in entries} == {2} and "line 2" in reject and "line 4" in reject


def test_entries_too_old_to_look_for_are_named(caplog):
    warn_of_stale({"1": at(-121 * 86400), "2": at(-119 * 86400), "3": at(125 * 86400)}, [START, at(864000)], Settings())
    assert "1 of 3 entries is over 120 days" in caplog.text and "looked for: 1." in caplog.text


def test_track_follows_an_operators_burn(tmp_path):
    """The second segment is a quarter of an orbit ahead, which no filter would follow."""
    jump = oem_segment([10_000]).replace(iso(10_000), iso(3000))
    sightings = [(0, state(0)), (3000, state(10_000))]
    frames = "".join(
        f'{{"frame_id": "{seconds}", "time": "{iso(seconds)}Z", "observations": [{{"position_km": {numbers[:3]}}}]}}\n'
        for seconds, numbers in sightings
    )
    sensors = saved(
        tmp_path, '[sensors.a]\nkind = "radar"\nlatitude_deg = 0\nlongitude_deg = 0\nheight_m = 0', "s.toml"
    )
    catalog = saved(tmp_path, oem(9) + jump, "plan.oem")
    skyledger("track", saved(tmp_path, frames), "--catalog", catalog, "--sensors", sensors, "--out", tmp_path)
    assert [row["track_id"] for row in rows(tmp_path / "associations.csv")] == ["70001"] * 2


def test_load_takes_the_state_nearest_the_newest_frame_and_workers_count_unknown_keys(tmp_path, redis_url, settings):
    ledger = Ledger(Store(redis_url, settings.store), SITE, settings)
    frame = (
        f'{{"frame_id": "a", "sensor_id": "site", "time": "{iso(1490)}Z", "observations": [{{"az_deg": 1, "x": 1}}]}}'
    )
    ledger.process([input_from(KafkaRecord("frames", 0, 0, 0.0, None, frame.encode()), is_frame=True)])
    files = saved(tmp_path, oem(9)), saved(tmp_path, oem(0).partition("META")[0] + oem_segment([9000]), "next")
    skyledger("load", *files, "--redis", redis_url, "--config", settings_file(settings, tmp_path))
    ledger.catch_up()
    assert [track.epoch for track in ledger.tracker.states()] == [at(1500)]
    assert ledger.store.counts()["with_unknown_keys"] == 1


def test_real_precise_orbits_and_predictions_load_as_they_are(data):
    reading = read_catalogs([data / "telescope-2020/COD21234.EPH_M", data / "lageos-2016/lageos2_cpf_160213_5441.sgf"])
    entries = {entry.track_id: entry for _, entry in reading.items}
    assert (len(entries), reading.rejects) == (78, [])
    for track_id, axis_km in (("G16", 26560), ("22195", 12162)):
        one = entries[track_id].state
        position, velocity = np.split(to_gcrf(one.frame, to_seconds(one.epoch)) @ numbers_of(entries[track_id]), 2)
        assert 1 / (2 / np.linalg.norm(position) - velocity @ velocity / 398600.44) == pytest.approx(axis_km, abs=5)
