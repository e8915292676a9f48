"""TDM, MPC, CSV and the orbit messages: made-up files with known values, the published samples, and real tracking."""

import csv
import re
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import GCRS, ITRS, TEME, TETE, CartesianDifferential, CartesianRepresentation
from astropy.time import Time
from format_samples import MAKERS
from helpers import EPOCH, rows, skyledger
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from skyledger.processors.astro.reference_frames import to_gcrf
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.catalog.history import looks_of
from skyledger.processors.tracker import Tracker
from skyledger.schemas import Bias, CatalogEntry, InputError, Sensor, Sigma, StateVector
from skyledger.schemas.formats.files import frames_in, read_catalogs, read_observations
from skyledger.schemas.formats.values import parse_time, time_from_julian_date

SENSORS = {"site": Sensor("radar", 0.0, 0.0, 0.0), "118": Sensor("optical", 48.0, 17.0, 0.0)}
WHEN = datetime(2022, 1, 22, 4, 5, 6, 500000, tzinfo=UTC)
TDM = """CCSDS_TDM_VERS = 2.0
META_START
TIME_SYSTEM = GPS
PARTICIPANT_1 = craft
PARTICIPANT_2 = site
PATH = 2,1,2
ANGLE_TYPE = AZEL
RANGE_UNITS = s
CORRECTION_ANGLE_1 = 0.5
CORRECTIONS_APPLIED = NO
META_STOP
DATA_START
ANGLE_1 = 2022-022T04:05:24.5 10.0
ANGLE_2 = 2022-022T04:05:24.5 20.0
RANGE = 2022-022T04:05:24.5 0.01
DOPPLER_INSTANTANEOUS = 2022-022T04:05:24.5 -3.0
RANGE = 2022-022T04:05:25.5 far
DATA_STOP
"""
CSV = "time,sensor_id,az_deg,el_deg,range_km\n2022-01-22T04:05:06.5,site,10.5,20,1498.96229\n"
MPC = "     00040A   C2022 01 22.25000 01 30 00.00 -05 30 00.0          11.5 R      118\n"
OPM = """CCSDS_OPM_VERS = 3.0
OBJECT_ID = 2022-001A
REF_FRAME = EME2000
EPOCH = 2022-01-22T00:00:00
X = 7000 [km]
Y = 0
Z = 0
X_DOT = 0
Y_DOT = 7.5
Z_DOT = 0
"""


def observations(tmp_path, content, sensors=SENSORS):
    (path := tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    reading = read_observations([path], sensors)
    return [item for _, frame in reading.items for item in frame.observations], reading.rejects


def as_xml(kvn):
    body = re.sub(
        r"(\w+) = (\d{4}-\S+) (\S+)", r"<observation><EPOCH>\2</EPOCH><\1>\3</\1></observation>", kvn.partition("\n")[2]
    )
    body = re.sub(r"(\w+) = (.*)", r"<\1>\2</\1>", body)
    for marker, tag in {
        "META_START": "<metadata>",
        "META_STOP": "</metadata>",
        "DATA_START": "<data>",
        "DATA_STOP": "</data>",
    }.items():
        body = body.replace(marker, tag)
    return f'<?xml version="1.0"?><tdm id="CCSDS_TDM_VERS">\n{body}</tdm>'


@pytest.mark.parametrize("form", [str, as_xml])
def test_a_tdm_with_its_units_time_system_and_corrections(tmp_path, form):
    (found,), (reject,) = observations(tmp_path, form(TDM))
    assert (found.id, found.time, found.two_way) == ("file:13", WHEN, True)
    assert (found.az_deg, found.el_deg, found.range_km, found.range_rate_km_s) == pytest.approx(
        (10.5, 20, 1498.96229, -3)
    )
    assert reject.source.endswith("line 17") and "'far'" in reject.reason


def test_a_sensors_own_tdm_conventions(tmp_path):
    (found,), _ = observations(tmp_path, TDM, {"site": replace(SENSORS["site"], doppler_sign=-1, tdm_range="one-way")})
    assert (found.range_km, found.range_rate_km_s) == pytest.approx((2997.92458, 3))


def test_xml_entities_are_refused(tmp_path):
    with pytest.raises(InputError, match="DOCTYPE"):
        observations(tmp_path, as_xml(TDM).replace("<tdm ", '<!DOCTYPE tdm [<!ENTITY a "b">]><tdm '))


def test_an_mpc_line(tmp_path):
    (found,), _ = observations(tmp_path, "COD 118\n" + MPC)
    assert (found.ra_deg, found.dec_deg, found.magnitude, found.time.hour) == (22.5, -5.5, 11.5, 6)


@pytest.mark.parametrize(
    "saved",
    [
        CSV,
        CSV.encode("utf-16"),
        ("Pass of 22 January, Tromsø\n\n" + CSV + ",,,,\n").replace("\n", "\r\n").encode("cp1252"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        'Date\tTime (UTC)\tStation\tAzimuth\t"Elevation [deg]"\tRange (m)\n'
        "22.01.2022\t04:05:06.5\tsite\t10.5\t20\t1498962.29",
        CSV.replace("time", "MJD").replace("2022-01-22T04:05:06.5", "59601.170214120370"),
    ],
)
def test_a_csv_however_it_was_saved(tmp_path, saved):
    (found,), rejects = observations(tmp_path, saved)
    assert (found.time, found.az_deg, found.el_deg, found.range_km, rejects) == (
        WHEN,
        10.5,
        20,
        pytest.approx(1498.96229),
        [],
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("range_km", "range", "has no unit"),
        ("2022-01-22T", "01/02/2022 ", "day first or month first"),
        (":06.5", "", "to the second"),
        ("10.5,20,1498.96229", ',,"1,498"', "not a number"),
        ("10.5", "10,5", "more cells than the header"),
        ("el_deg", "az_deg", "comes twice"),
    ],
)
def test_an_ambiguous_csv_is_refused_by_name(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        observations(tmp_path, CSV.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        "2022/01/22 04:05:06.500",
        "22 Jan 2022 04:05:06.5",
        "January 22, 2022 4:05:06.5 AM",
        "2022-01-22T05:05:06,5+01:00",
        "20220122T040506.5Z",
    ],
)
def test_spellings_of_a_time(text):
    assert parse_time(text) == WHEN


@pytest.mark.parametrize("scale", ["tai", "tt"])
def test_time_systems_agree_with_astropy(scale):
    assert abs(parse_time(getattr(Time(WHEN), scale).isot, scale.upper()) - WHEN).total_seconds() < 1e-6
    assert time_from_julian_date("2459601.5") == EPOCH


@pytest.mark.parametrize(("name", "frame"), [("ITRF", ITRS), ("TEME", TEME), ("TOD", TETE)])
def test_a_state_in_another_frame_agrees_with_astropy(name, frame):
    state = np.array([5000.0, -4000, 3000, 4, 5, 1])
    given = CartesianRepresentation(state[:3] * u.km, differentials=CartesianDifferential(state[3:] * u.km / u.s))
    expected = frame(given, obstime=Time(EPOCH)).transform_to(GCRS(obstime=Time(EPOCH)))
    found = to_gcrf(name, to_seconds(EPOCH)) @ state
    assert found[:3] == pytest.approx(expected.cartesian.xyz.to_value(u.km), abs=1e-3)
    assert found[3:] == pytest.approx(expected.velocity.d_xyz.to_value(u.km / u.s), abs=2e-6)


@settings(max_examples=400, deadline=None)
@given(st.sampled_from([TDM, as_xml(TDM), CSV, MPC, OPM, *(make(12) for make in MAKERS.values())]), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        text = (
            text[:start]
            + data.draw(st.text('09e.-,=:\n <"é', max_size=6))
            + text[start + data.draw(st.integers(0, 6)) :]
        )
    (path := tmp_path_factory.getbasetemp() / "damaged").write_text(text, encoding="utf-8")
    for read in (read_catalogs, lambda paths: read_observations(paths, SENSORS)):
        try:
            assert read([path]).items
        except InputError as error:
            assert "damaged" in str(error)


def test_every_published_sample_is_read_or_declined_for_what_it_holds(data):
    read = set()
    for path in sorted((data / "formats").glob("*/*.*")):
        try:
            if path.name.startswith("tdm") or path.parent.name == "iod":
                stations = re.findall(r"(?m)^.{16}(\d{4}) ", path.read_text(errors="replace"))
                stations += re.findall(r"PARTICIPANT_\d *[=>] *'?([\w -]*\w)", path.read_text(errors="replace"))
                read_observations([path], dict.fromkeys(stations, SENSORS["118"]))
            elif path.suffix != ".out":
                read_catalogs([path])
            read.add(path.name)
        except InputError as error:
            assert re.search("which we do not use|we keep only the Earth's|noncompliant", str(error)), error
    assert {"tdm_e8.kvn", "tdm_e16.kvn", "tdm_e17.kvn", "omm_combined.xml", "opm_g4.kvn", "sample_omm.csv"} <= read


@pytest.mark.parametrize("group", ["stations", "geo"])
def test_celestraks_json_gives_what_its_tles_give(data, group):
    as_json, as_tle = (
        {e.track_id: e for _, e in read_catalogs([data / f"formats/celestrak/{group}.{kind}"]).items}
        for kind in ("json", "tle")
    )
    same_epoch = [
        name
        for name in as_tle
        if abs(as_tle[name].elements.epoch - as_json[name].elements.epoch).total_seconds() < 0.01
    ]
    assert len(same_epoch) > len(as_tle) / 2
    assert all(as_tle[name].elements.raan_deg == as_json[name].elements.raan_deg for name in same_epoch)


@pytest.mark.parametrize(
    ("pattern", "track_id"),
    [("telescope-2020/*.tdm", "27663"), ("radar-2016/*.tdm", "27386"), ("images/modra/*.mpc", "26407")],
)
def test_real_tracking_goes_to_its_object_in_the_whole_catalog(data, tmp_path, pattern, track_id):
    (path,) = data.glob(pattern)
    skyledger(
        "track",
        path,
        "--catalog",
        path.with_name("catalog.tle.gz"),
        "--sensors",
        path.with_name("sensors.toml"),
        "--out",
        tmp_path,
    )
    assert {row["track_id"] for row in rows(tmp_path / "associations.csv")} == {track_id}


@pytest.mark.parametrize(("calibrate", "most_deg"), [(False, 0.025), (True, 0.05)])
def test_a_transfer_orbit_from_five_stations(data, tmp_path, calibrate, most_deg):
    """With one object to calibrate on, what its model lacks passes for biases."""
    folder = data / "transfer-orbit-2010"
    stated = dict(re.findall(r"(?m)^([\w.]+ *(?:\[\d\])?) *= *(\S+)", (folder / "od_test_W3.in").read_text()))
    stated = {name.replace(" ", ""): value for name, value in stated.items()}
    # Orekit's fit of this pass, in degrees.
    biases = {
        "Uralla": (0.168, -0.123),
        "Fucino": (-0.054, 0.075),
        "Kumsan": (-0.024, -0.055),
        "Pretoria": (0.030, 0.010),
        "CastleRock": (0.063, -0.004),
    }
    sensors = {}
    for index in range(5):
        name, *site, range_m = (
            stated[f"ground.station.{key}[{index}]"]
            for key in ("name", "latitude", "longitude", "altitude", "range.bias")
        )
        bias = Bias(
            az_deg=biases[name][0],
            el_deg=biases[name][1],
            range_km=(float(range_m) + float(stated["onboard.range.bias"])) / 1000,
        )
        sensors[name] = Sensor(
            "radar",
            *map(float, site),
            sigma=Sigma(az_deg=0.02, el_deg=0.02, range_km=1.0),
            bias=bias,
            refraction=True,
            calibrate=calibrate,
        )
    with (tmp_path / "w3b.csv").open("w", newline="") as file:
        csv.writer(file).writerow(["time", "station", "az_deg", "el_deg", "range_km"])
        for time, kind, station, *values in (
            line.split() for line in (folder / "W3B.aer").read_text().splitlines() if line[:2] == "20"
        ):
            csv.writer(file).writerow([time, station, *(["", ""] if kind == "RANGE" else []), *values])

    first = [float(stated[f"orbit.cartesian.{axis}"]) / 1000 for axis in ("px", "py", "pz", "vx", "vy", "vz")]
    covariance = np.diag([100.0] * 3 + [0.01] * 3) ** 2  # a first guess, and no more
    state = StateVector(parse_time(stated["orbit.date"]), first[:3], first[3:], covariance.tolist(), frame="EME2000")
    tracker, angles_deg, frames = Tracker(sensors), [], read_observations([tmp_path / "w3b.csv"], sensors).items
    tracker.load([CatalogEntry(track_id="W3B", state=state)])
    for _, frame in frames:
        if tracker.observe(frame).track_ids == ["W3B"] and frame.observations[0].az_deg is not None:
            angles_deg.append(looks_of(tracker.catalog, 0)[-1].angle_residual_deg)
    total, rms_deg = (
        sum(frame.observations[0].az_deg is not None for _, frame in frames),
        np.sqrt(np.mean(np.square(angles_deg[-100:]))),
    )
    print(f"{len(angles_deg)} of {total} angles associated; the last 100 have {rms_deg:.3f} degrees RMS")
    assert len(angles_deg) > 0.95 * total and rms_deg < most_deg


def test_new_rows_of_a_growing_csv_are_read_under_its_header(tmp_path):
    grown = CSV + CSV.splitlines()[1].replace(":06.5", ":16.5")
    ((_, frame),) = frames_in(grown, tmp_path / "file", SENSORS, None, after_line=2).items
    assert [item.id for item in frame.observations] == ["file:3"]


def test_a_frame_over_several_lines_and_a_column_in_unknown_units(tmp_path, caplog):
    frame = (
        '{"frame_id": "a", "sensor_id": "site", "time": "2022-01-22T00:00:00Z",\n "observations": [{"range_km": 5}]}'
    )
    assert observations(tmp_path, frame)[0][0].range_km == 5
    observations(tmp_path, CSV.replace("range_km", "range_miles"))
    assert "`range_miles` is not used" in caplog.text
