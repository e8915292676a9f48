"""An image's time, site and sensor, from all of its cards together."""

from datetime import UTC, datetime

import pytest
from format_samples import START, at

from skyledger.schemas import InputError, Sensor
from skyledger.schemas.formats.fits import first_header
from skyledger.schemas.formats.fits_header import exposure_of, sensor_for, site_of, warn_of_doubts
from skyledger.schemas.formats.fits_time import inherited
from skyledger.schemas.settings import ImageSettings

BEGUN = "2023-05-17T06:00:00"
CARDS = {"DATE-OBS": BEGUN, "EXPTIME": 8.0}


@pytest.mark.parametrize(
    ("cards", "middle_s", "length_s", "named"),
    [
        ({"DATE-OBS": "2023-05-17T11:30:00+05:30", "TIME-OBS": "11:30:00.25"}, 4.25, 8, ""),
        ({"DATE-OBS": "2023-05-16T20:00:00-1000", "UT": "06:00:00,5", "EXPTIME": "8,0"}, 4.5, 8, ""),
        ({"JD": 2460081.75 + 0.625 / 86400}, 4.625, 8, ""),
        ({"JD": 2460081.75 + 4 / 86400}, 4, 8, ""),
        ({"DATE-AVG": "2023-05-17T06:00:04.375"}, 4.375, 8, ""),
        ({"TIMESYS": "TT(TAI)", "DATE-OBS": "2023-05-17T06:01:09.184"}, 4, 8, ""),
        ({"DATE-END": "2023-05-17T06:01:00", "NCOMBINE": 5}, 30, 60, ""),
        ({"EXPTIME": None, "UT-END": "06:00:20"}, 10, 20, ""),
        ({"EXPTIME": None, "XPOSURE": 0.25, "TELAPSE": 0.5, "TIMEUNIT": "min"}, 15, 30, ""),
        ({"DATE-OBS": "2023-05-17", "MJDREFI": 60081, "TSTART": 21599.5, "TIMEOFFS": 0.5}, 4, 8, ""),
        ({"DATE-END": "2023-05-17T06:01:00"}, 30, 60, "taken for a stack"),
        ({"DATE-END": BEGUN}, -4, 8, "DATE-OBS equals DATE-END"),
        ({"DATE-END": "2023-05-17T06:00:10.5"}, 4, 8, "DATE-END disagrees"),
        ({"MJD-OBS": 60081.29166667}, 4, 8, "MJD-OBS disagrees with DATE-OBS"),
        ({"STACKCNT": 3}, 4, 8, "a stack with no start or no end"),
        ({"EXPOSURE": 8000}, 4, 8, "EXPOSURE is 8000"),
        ({"TIME-OBS": "dusk"}, 4, 8, "TIME-OBS = 'dusk' cannot be read"),
    ],
)
def test_the_time_from_all_cards(caplog, cards, middle_s, length_s, named):
    header = {card: value for card, value in (CARDS | cards).items() if value is not None}
    middle, found_s = exposure_of(header)
    warn_of_doubts("image", header)
    assert abs((middle - at(middle_s)).total_seconds()) < 1e-4 and found_s == length_s
    assert named in caplog.text and bool(named) == bool(caplog.text)


@pytest.mark.parametrize(
    ("cards", "words"), [({"TREFPOS": "BARYCENTER"}, "TREFPOS"), ({"DATE-OBS": f"{BEGUN} MST"}, "MST")]
)
def test_a_time_that_would_be_wrong_is_declined(cards, words):
    with pytest.raises(InputError, match=words):
        exposure_of(CARDS | cards)


def test_an_extensions_own_time_comes_first():
    primary = {"DATE-AVG": "2023-05-17T00:00:00", "DATE-OBS": "2023-05-16T23:59:00", "EXPTIME": 120}
    assert exposure_of(inherited(primary, {"DATE-OBS": BEGUN, "EXPOSURE": 2})) == (at(1), 2)
    assert exposure_of(inherited(primary, {"TIME-OBS": "00:00:30", "EXPTIME": 2}))[0] == START.replace(
        hour=0, second=31
    )
    assert exposure_of(inherited(primary, {"GAIN": 2})) == (START.replace(hour=0), 120)


@pytest.mark.parametrize(
    "cards",
    [
        {"SITELAT": "20:30:00 S", "SITELONG": "67:45:00 W"},
        {"SITELAT": "S20d30m", "SITELONG": "67.75 West"},
        {"LATITUDE": "-20,5", "LONGITUD": "-67,75"},
        {"LATITUDE": -20.5, "LONGITUD": 67.75, "DATE-OBS": f"{BEGUN}-04:00"},
    ],
)
def test_a_site_to_the_west_and_south(cards):
    assert site_of(cards) == (-20.5, -67.75, 0)


def test_an_image_of_another_station_is_not_the_only_telescopes():
    with pytest.raises(InputError, match="sensor X99 is not"):
        sensor_for({"MPCCODE": "X99"}, {"ours": Sensor("optical")}, None)


def test_a_real_header_in_local_time(data):
    with (data / "images/unsolved/HATP-32171220024512.FITS.gz").open("rb") as file:
        header = first_header(file, ImageSettings())
    assert exposure_of(header)[0] == datetime(2017, 12, 20, 2, 45, 42, 480000, UTC) and site_of(header)[1] < 0
