"""What a TDM's keywords do to its values; ADES and CRD; and the keys of JSON messages."""

import json
import time
from datetime import UTC, datetime

import pytest
from astropy.coordinates import TETE, SkyCoord
from format_samples import CATALOG_MAKERS, MAKERS, SITE, START, ades_psv, ades_xml, at, crd, loaded, observed, tdm
from msgspec.structs import replace

from skyledger.processors.sensors.scans import scans_of
from skyledger.schemas import InputError, SensorLimits
from skyledger.schemas.formats.messages import decode_frame
from skyledger.streams.inputs import input_from
from skyledger.streams.kafka.topics import KafkaRecord

LIGHT_KM_S = 299792.458
AZEL = ("ANGLE_1", 0, 30), ("ANGLE_2", 0, 40)


def site_with(**keys):
    return {"site": replace(SITE["site"], **keys)}


def test_delays_of_the_station_and_the_transponder(tmp_path):
    keys = {"TRANSMIT_DELAY_1": "10 [us]", "RECEIVE_DELAY_1": 2e-5, "TRANSMIT_DELAY_2": 1e-6, "RECEIVE_DELAY_2": 1e-6}
    (found,), _ = observed(tmp_path, tdm(keys, ("RANGE", 0, "900000 [m]")))
    assert (found.range_km, found.time) == (pytest.approx(900 - 16e-6 * LIGHT_KM_S), at(-2e-5))


def test_an_ambiguous_range_is_resolved_by_the_sensors_limits_or_declined(tmp_path):
    text = tdm({"RANGE_MODULUS": 15000, "ANGLE_TYPE": "AZEL"}, ("RANGE", 0, 7000), *AZEL)
    (found,), _ = observed(tmp_path, text, site_with(limits=SensorLimits(range_km=(30000, 42000))))
    assert found.range_km == 37000
    (found,), (reject,) = observed(tmp_path, text)
    assert (found.range_km, found.az_deg) == (None, 30) and "RANGE_MODULUS" in reject


@pytest.mark.parametrize(
    ("keys", "stated", "expected", "warning"),
    [
        ({"tdm_range": "round-trip"}, 6, 3, ""),
        ({"tdm_range": "round-trip"}, 3, 3, ""),
        ({"tdm_doppler": "round-trip"}, 12, 6, ""),
        ({}, -6, -6, "-1.0 times the rate of the ranges"),
    ],
)
def test_the_ranges_say_whether_the_doppler_is_halved(tmp_path, caplog, keys, stated, expected, warning):
    text = tdm({}, ("RANGE", 0, 2000), ("RANGE", 2, 2012)) + tdm({}, ("DOPPLER_INTEGRATED", 1, stated))
    found, _ = observed(tmp_path, text, site_with(**keys))
    assert found[1].range_rate_km_s == expected and warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_transmit_time_takes_the_light_time_of_its_pass(tmp_path, caplog):
    angles = tdm({"TIMETAG_REF": "TRANSMIT", "ANGLE_TYPE": "AZEL"}, *AZEL)
    found, _ = observed(tmp_path, angles + tdm({"TIMETAG_REF": "TRANSMIT"}, ("RANGE", 0, LIGHT_KM_S / 20)))
    assert [one.time for one in found] == [at(0.1)] * 2 and not caplog.text
    assert observed(tmp_path, angles)[0][0].time == START and "no range gives the light time" in caplog.text


def test_doppler_from_a_beacons_frequency(tmp_path):
    beta = 5 / LIGHT_KM_S
    keys = {"PATH": "2,1", "FREQ_OFFSET": 437e6, "INTEGRATION_INTERVAL": 4, "INTEGRATION_REF": "END"}
    heard = tdm(keys, ("RECEIVE_FREQ_1", 10, 437e6 * (((1 - beta) / (1 + beta)) ** 0.5 - 1)))
    (found,), _ = observed(tmp_path, heard + tdm({"PATH": "2,1"}, ("TRANSMIT_FREQ_2", 0, 437e6)))
    assert (found.range_rate_km_s, found.time, found.two_way) == (pytest.approx(5, abs=1e-7), at(8), False)
    with pytest.raises(InputError, match="no TRANSMIT_FREQ"):
        observed(tmp_path, heard)


def test_doppler_from_a_ramped_uplink_through_a_transponder(tmp_path):
    beta, sent_hz = -2 / LIGHT_KM_S, 2.1e9 + 100 * (10 - 0.2)
    records = [("TRANSMIT_FREQ_1", 0, 2.1e9), ("TRANSMIT_FREQ_RATE_1", 0, 100), ("RANGE", 10, LIGHT_KM_S / 10)]
    records.append(("RECEIVE_FREQ_1", 10, sent_hz * 240 / 221 * (1 - beta) / (1 + beta)))
    (found,), _ = observed(tmp_path, tdm({"TURNAROUND_NUMERATOR": 240, "TURNAROUND_DENOMINATOR": 221}, *records))
    assert (found.range_rate_km_s, found.two_way) == (pytest.approx(-2, abs=1e-7), True)


def test_angles_of_date_agree_with_astropy(tmp_path):
    (found,), _ = observed(tmp_path, tdm({"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "TOD_EARTH"}, *AZEL))
    expected = SkyCoord(30, 40, unit="deg", frame=TETE(obstime=START)).gcrs
    assert (found.ra_deg, found.dec_deg) == pytest.approx((expected.ra.deg, expected.dec.deg), abs=1e-6)


def test_a_named_station_is_never_another(tmp_path, caplog):
    ours, theirs = tdm({}, ("RANGE", 0, 900)), tdm({"PARTICIPANT_1": "far"}, ("RANGE", 0, 800))
    heard_there = tdm({"PARTICIPANT_3": "far", "PATH": "1,2,3", "ANGLE_TYPE": "AZEL"}, *AZEL)
    (found,), rejects = observed(tmp_path, ours + theirs + heard_there, given="site")
    assert found.range_km == 900 and ["sensor far is not" in reject for reject in rejects] == [True, True]
    with pytest.raises(InputError, match="sensor far is not"):
        observed(tmp_path, theirs)
    assert observed(tmp_path, theirs, given="site")[0] and "far is taken for site" in caplog.text


def test_other_keywords_of_a_tdm_are_named_and_cost_nothing(tmp_path, caplog):
    keys = {"RANGE_UNITS": "RU", "ANGLE_TYPE": "AZEL", "TIMETAG_REFF": "TRANSMIT", "RECEIVE_BAND": "S"}
    text = tdm(keys, *AZEL, ("RANGE", 0, 5), ("RANGE", 1, 6), ("CLOCK_BIAS", 0, 0.1), ("PC_N0", 0, 40))
    (found,), (reject,) = observed(tmp_path, text)
    assert found.el_deg == 40 and "range is in RU" in reject
    assert "keywords `TIMETAG_REFF`, `CLOCK_BIAS` are not used" in caplog.messages[0]


@pytest.mark.parametrize("make", [ades_psv, ades_xml])
def test_ades(tmp_path, caplog, make):
    (first, _), (reject,) = observed(tmp_path, "far".join(make(3).rsplit("site", 1)))
    assert (first.tag, first.time, first.ra_deg, first.dec_deg, first.magnitude) == ("t1", START, 210.5, -12.25, 9.5)
    assert (first.sigma.ra_deg, first.sigma.dec_deg, first.sigma.time_s) == pytest.approx((5e-4, 1e-3, 0.02))
    assert "sensor far is not" in reject and not caplog.text
    with pytest.raises(InputError, match="roving or orbiting"):
        observed(tmp_path, make(1).replace("mode", "sys"))


def test_xml_that_is_cut_short_keeps_what_came_before(tmp_path):
    found, rejects = observed(tmp_path, ades_xml(3)[:-200])
    assert len(found) == 2 and "line 5: not valid XML" in rejects[-1]


def test_normal_points_across_midnight(tmp_path, caplog):
    found, _ = observed(tmp_path, crd(2).replace("std 2", "std 1", 1))
    times = [datetime(2023, 5, 17, 23, 59, 55, 270000, UTC), datetime(2023, 5, 18, 0, 0, 5, 290000, UTC)]
    assert [one.time for one in found] == times and not caplog.text
    assert (found[0].range_km, found[0].two_way, found[0].tag) == (pytest.approx(0.02 * LIGHT_KM_S), True, "ball")
    observed(tmp_path, crd(1), site_with(refraction=False))
    assert "Set refraction = true" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("1 0 2 0", "1 0 1 0", "range type"), ("1 0 2 0", "0 0 2 0", "station's delay"), ("H2 site", "H2 far", "9999")],
)
def test_a_session_that_cannot_be_used_costs_only_itself(tmp_path, old, new, words):
    found, (reject,) = observed(tmp_path, crd(3).replace(old, new) + crd(2))
    assert len(found) == 2 and words in reject


def frame_with(observation, **more):
    fields = {"frame_id": "a", "sensor_id": "site", "time": "2016-12-31T23:59:58Z", "coverage": {"kind": "limits"}}
    return json.dumps(fields | {"observations": [{"az_deg": 5, **observation}]} | more)


def test_unknown_keys_are_named_once_and_refuse_nothing(tmp_path, caplog):
    text = frame_with({"elevation": 7, "sigma": {"az_deg": 0.1, "az": 1}}, mode="fence")
    (found, _), rejects = observed(tmp_path, f"{text}\n{text}")
    assert (found.sigma.az_deg, rejects) == (0.1, [])
    assert "`observations.elevation`, `observations.sigma.az`, `mode`" in caplog.text and "in 2 of" in caplog.text
    caplog.clear()
    inputs = [input_from(KafkaRecord(tmp_path.name, 0, n, 0.0, None, text.encode()), is_frame=True) for n in range(2)]
    assert [len(one.unknown_keys) for one in inputs] == [3, 3] and len(caplog.messages) == 1
    assert inputs[0].content.coverage is not None


def test_unknown_keys_of_a_command_are_named(tmp_path, caplog):
    assert loaded(tmp_path, '{"type": "deletion", "track_id": "5", "why": "gone"}')[0] and "`why`" in caplog.text


def test_a_bad_attribute_costs_only_itself():
    frame, (fault,) = decode_frame(frame_with({"magnitude": "bright"}))
    assert frame.observations[0].az_deg == 5 and frame.coverage is not None and "magnitude" in fault


def test_the_tracker_sees_a_leap_second_between_its_neighbours():
    stamps = "2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T00:00:00Z"
    frames = [decode_frame(frame_with({}, time=stamp))[0] for stamp in stamps]
    times_s = [next(scans_of(frame, SITE["site"])).observed.time_s[0] for frame in frames]
    assert [time_s - times_s[0] for time_s in times_s] == [0, 1, 2]


@pytest.mark.parametrize("name", MAKERS)
def test_reading_time_grows_linearly(tmp_path, name):
    def spent_s(count):
        text, start_s = MAKERS[name](count), time.process_time()
        assert (
            loaded(tmp_path, text, range(0, 300 * count, 300)) if name in CATALOG_MAKERS else observed(tmp_path, text)
        )[0]
        return time.process_time() - start_s

    assert spent_s(3000) < 25 * spent_s(300)
