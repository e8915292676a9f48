"""Frames, TLE, IOD and TOML: good files, odd files and bad ones."""

import gzip
import json
from datetime import UTC, datetime

import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from sgp4.api import Satrec

from skyledger.processors.catalog.entries import set_of
from skyledger.schemas import InputError, Sensor
from skyledger.schemas.formats.config import read_sensors, read_settings
from skyledger.schemas.formats.files import read_catalogs, read_observations
from skyledger.schemas.formats.iod import parse_iod, read_iod
from skyledger.schemas.formats.messages import decode_command, decode_frame
from skyledger.schemas.formats.text import read_text
from skyledger.schemas.formats.tle import parse_tle

SENSORS = {"4171": Sensor("optical", 52.8, 6.4, 10.0)}
FIRST = "1 T0001U 22001A   22022.50000000  .00001000  00000-0  12345-3 0  9990"
SECOND = "2 T0001  51.6000 120.0000 0012345  90.0000 270.0000 15.50000000 12340"
FRAME = {"frame_id": "a", "sensor_id": "4171", "time": "2022-01-22T04:00:00Z", "coverage": {"kind": "limits"}}
GOOD = {"id": "good", "ra_deg": 10.0, "dec_deg": 20.0}


def iod(angles="25 1230500+451530 18", time="20220122040506789", station="4171"):
    return f"12345 22 001A   {station} G {time} 17 {angles}"


def saved(tmp_path, content, name="file"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    ("angles", "expected"),
    [
        ("15 1230300+451518 18", {"ra_deg": 187.625, "dec_deg": 45.255}),
        ("25 1230500-451530 18", {"ra_deg": 187.625, "dec_deg": -45.255}),
        ("35 1230500+452550 18", {"ra_deg": 187.625, "dec_deg": 45.255}),
        ("4  1873730+451518 18", {"az_deg": 187.625, "el_deg": 45.255}),
        ("5  1873750+451530 18", {"az_deg": 187.625, "el_deg": 45.255}),
        ("6  1876250+452550 18", {"az_deg": 187.625, "el_deg": 45.255}),
        ("75 1230300+452550 18", {"ra_deg": 187.625, "dec_deg": 45.255}),
    ],
)
def test_every_iod_angle_format(angles, expected):
    sighting = parse_iod(iod(angles), "id")
    assert sighting.time == datetime(2022, 1, 22, 4, 5, 6, 789000, tzinfo=UTC)
    assert {name: getattr(sighting.observation, name) for name in expected} == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("code", "frame"),
    [
        ("0", FK5(equinox=Time("2022-01-22T04:05:07"))),
        *(
            (str(code), FK4(equinox=f"B{year}", obstime="B1950"))
            for code, year in enumerate([1855, 1875, 1900, 1950], 1)
        ),
        ("6", FK5(equinox="J2050")),
    ],
)
def test_every_iod_equinox_agrees_with_astropy(code, frame):
    found = parse_iod(iod(f"2{code} 1230500+451530 18"), "id").observation
    expected = SkyCoord(187.625, 45.255, unit="deg", frame=frame).icrs
    assert (
        expected.separation(SkyCoord(found.ra_deg, found.dec_deg, unit="deg")) < (20 if code == "0" else 2) * u.arcsec
    )


def test_iod_uncertainties_are_each_lines_own():
    sigma = parse_iod(iod("25 1230500+451530 37"), "id").observation.sigma
    assert (sigma.dec_deg, sigma.time_s) == pytest.approx((0.3 / 60, 0.1))


def test_iod_day_zero_is_the_end_of_the_month_before():
    assert parse_iod(iod(time="20220300040506789"), "id").time.date().isoformat() == "2022-02-28"


def test_the_published_iod_samples(data):
    def read(name):
        return [item for _, item in read_iod(read_text(data / "formats/iod" / name), name)]

    good = read("IOD_data_compliant.txt")
    (refused,) = (item for item in good if isinstance(item, InputError))
    assert len(good) > 30 and "'1199  ' is not an angle" in str(refused)  # 99 minutes of arc
    assert sum(isinstance(item, InputError) for item in read("IOD_data_noncompliant.txt")) > 10


def test_bad_iod_lines_are_named_and_the_rest_is_read(tmp_path):
    path = saved(tmp_path, "\n".join([iod(), iod(station="9999"), iod("25 2530500+451530 18")]), "night.iod")
    reading = read_observations([path], SENSORS)
    assert [item.id for _, frame in reading.items for item in frame.observations] == ["night.iod:1"]
    assert [reject.source for reject in reading.rejects] == [f"{path}, line 2", f"{path}, line 3"]
    assert "Add [sensors.9999]" in reading.rejects[0].reason


def test_a_frames_id_comes_from_content_and_not_the_files_name(tmp_path):
    frames = [read_observations([saved(tmp_path, iod(), name)], SENSORS).items[0][1] for name in ("a", "b")]
    assert frames[0].frame_id == frames[1].frame_id


def test_a_whole_catalog_reads_as_the_sgp4_package_reads_it(data):
    path = data / "formats/full-catalog-20250901.tle.gz"
    reading, lines = read_catalogs([path]), read_text(path).split("\n")
    assert len(reading.items) > 20_000 and not reading.rejects
    for place, entry in reading.items:
        number = int(place.rpartition(" ")[2])
        other = Satrec.twoline2rv(lines[number - 1], lines[number])
        expected = other.no_kozai / 60, other.ecco, other.inclo, other.nodeo, other.argpo, other.mo, other.bstar
        assert entry.track_id == str(other.satnum)
        assert max(abs(a - b) for a, b in zip(set_of(entry.elements), expected, strict=True)) < 1e-12


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\r\n\n").encode("utf-16"),
        lambda text: ("0 " + text).encode("cp1252"),
    ],
)
def test_a_tle_however_it_was_saved(tmp_path, save):
    ((_, entry),) = read_catalogs([saved(tmp_path, save(f"ØRSTED\n{FIRST}\n{SECOND}\n"))]).items
    assert entry == parse_tle(FIRST, SECOND, "ØRSTED")
    assert (entry.track_id, entry.elements.epoch) == ("270001", datetime(2022, 1, 22, 12, tzinfo=UTC))
    assert entry.international_designator == "2022-001A"


def test_a_broken_tle_costs_only_itself(tmp_path):
    reading = read_catalogs([saved(tmp_path, "\n".join([FIRST, FIRST, SECOND, FIRST, SECOND.replace("51.6", "5x.6")]))])
    assert len(reading.items) == 1
    assert [reject.source[-6:] for reject in reading.rejects] == ["line 1", "line 4"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"ra_deg": 10.0}, "come as a pair"),
        ({"range_km": "far"}, "range_km: expected a number"),
        ({"range_km": float("nan")}, "range_km"),
        ({"range_km": -1}, "range_km"),
        ({"magnitude": 3}, "none of"),
        (7, "expected an object"),
    ],
)
def test_a_bad_observation_costs_only_itself(bad, cause):
    frame, (fault,) = decode_frame(json.dumps({**FRAME, "observations": [bad, GOOD]}))
    assert [item.id for item in frame.observations] == ["good"]
    assert cause in fault


@given(
    st.binary()
    | st.text()
    | st.dictionaries(
        st.sampled_from([*FRAME, "observations", "type", "tle"]),
        st.none() | st.floats() | st.text() | st.lists(st.text()),
    ).map(json.dumps)
)
def test_any_message_is_decoded_or_refused_with_a_reason(message):
    for decode in (decode_frame, decode_command):
        with pytest.raises(InputError, match=r"\. [A-Z]"):
            decode(message)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ('[sensors.a]\nkind = "rader"', "Did you mean `radar`"),
        ('[sensors.a]\nkind = "radar"\nlatitude = 3', "Did you mean `latitude_deg`"),
        ('[sensors.a]\nkind = "radar"\nlatitude_deg = 3', "lacks longitude_deg and height_m"),
        ("[sensors.a", "not valid TOML"),
        ("", "lists no sensor"),
    ],
)
def test_a_bad_sensors_file_says_the_fix(tmp_path, content, advice):
    with pytest.raises(InputError, match=advice):
        read_sensors(saved(tmp_path, content))


def test_a_misspelt_setting_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"association\.metod.*Did you mean `method`"):
        read_settings(saved(tmp_path, '[association]\nmetod = "bp"'))


def test_a_guessed_encoding_is_warned_of_and_a_stray_byte_costs_one_letter(tmp_path, caplog):
    assert read_text(saved(tmp_path, "Ørsted, Tromsø".encode() + b"\xff")) == "Ørsted, Tromsø\ufffd"
    assert "not UTF-8" in caplog.text
