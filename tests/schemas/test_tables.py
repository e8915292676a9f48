"""Tables of observations as people type and save them, and the packings of any text."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from format_samples import SITE, START, observed, saved, spaced_table

from skyledger.schemas import InputError
from skyledger.schemas.formats.files import read_catalogs, read_observations

TIME = "2023-05-17T06:00:00"
PLAIN = f"time,ra,dec\n{TIME},210.5,-12.25\n"


@pytest.mark.parametrize(
    "text",
    [
        "Date (UTC),RA (ICRS),Decl.\n17/05/2023 06:00:00,14h02m00s,-12°15'00\"",
        "UTC Time;RAJ2000;DEJ2000\n5/17/2023 6:00:00 AM;210d30m00s;-12,25",
        "timestamp,ra [h],dec (°)\n1684303200,14:02:00,-12.25°",
        "unix_ms,ra,dec\n1684303200000,14.0333333333333h,-12 15",
        "time_tai,ra,dec\n2023-05-17 06:00:37,210.5,-12.25",
        "time,time_system,ra,dec\n2023-05-17 06:00:18,GPS,210.5,-12.25",
        "date,time,utc_offset,ra,dec\n16-May-2023,23:00:00,-7,210.5,-12.25",
        "year,month,day,hour,min,sec,ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\n2023,5,17,6,0,0,14,2,0,-12,15,0",
        "time,ra,dec\n,rad,arcmin\n2460081.75,3.673918075448,-735",
        "mjd,epoch,ra,dec\n60081.25,2000.0,210.5,-12.25",
        "time,ra_hms,dec_dms\n20230517060000,140200.0,-121500",
        "time                 ra     dec\n-------------------  -----  ------\n2023-05-17 06:00:00  210.5  -12.25",
        spaced_table(1),
        "time,ra,dec\n# clear, calm, cold\n2023-05-17T06:00:00,210.5,-12.25",
        "# %ECSV 1.0\n# - {name: ra, unit: rad, datatype: float64}\ntime ra dec\n"
        '"2023-05-17 06:00:00" 3.673918075448 -12.25',
        "# time ra dec\n# UTC hours deg\n2023-05-17T06:00:00 14.0333333333333 -12.25",
    ],
)
def test_what_can_be_read_one_way_is_read(tmp_path, caplog, text):
    (found,), rejects = observed(tmp_path, text)
    assert (found.time, rejects, caplog.text) == (START, [], "")
    assert (found.ra_deg, found.dec_deg) == pytest.approx((210.5, -12.25), abs=1e-9)


@pytest.mark.parametrize(("settling", "month"), [("13/05/2023", 5), ("05/13/2023", 4)])
def test_one_row_settles_the_order_of_a_columns_dates(tmp_path, settling, month):
    found, _ = observed(tmp_path, f"time,az\n04/05/2023 06:00:00,1\n{settling} 06:00:00,2")
    assert found[0].time.month == month


@pytest.mark.parametrize(
    ("cells", "range_km"),
    [
        ("10.25\t36,500", 36500),
        ("10,25\t36,500", 36.5),
        ("10,25\t36.500", None),
        ("10\t1 036,5", 1036.5),
        ("10\t36,500", None),
    ],
)
def test_the_other_cells_say_what_a_comma_is(tmp_path, cells, range_km):
    (found,), rejects = observed(tmp_path, f"time\taz\trange_km\n{TIME}\t{cells}")
    assert found.range_km == range_km and len(rejects) == (range_km is None)


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        (PLAIN.replace("ra,dec", "RA (B1950),Dec (B1950)"), FK4(equinox="B1950", obstime="B1950")),
        (f"time,ra,dec,equinox\n{TIME},210.5,-12.25,mean of date", FK5(equinox=TIME)),
    ],
)
def test_angles_of_another_equinox_agree_with_astropy(tmp_path, text, frame):
    (found,), _ = observed(tmp_path, text)
    assert (
        SkyCoord(210.5, -12.25, unit="deg", frame=frame)
        .icrs.separation(SkyCoord(found.ra_deg, found.dec_deg, unit="deg"))
        .arcsec
        < 0.5
    )


def test_what_is_not_used_is_named_in_one_warning(tmp_path, caplog):
    text = f"Times are TAI\ntime,jd,ra,dec,altitude,snr,notes\n{TIME},2460081.7501,210.5,-12.25,55,12,fine"
    (found,), _ = observed(tmp_path, text)
    (message,) = caplog.messages
    assert found.el_deg is None and "notes" not in message
    assert all(words in message for words in ("`altitude`, `snr`", "`time` and `jd` disagree", "title says 'TAI'"))


def test_a_time_column_that_is_no_time_gives_way(tmp_path, caplog):
    assert observed(tmp_path, "time,mjd,az\n12.5,60081.25,1")[0][0].time == START and "`mjd` is used" in caplog.text


@pytest.mark.parametrize("cell", ["1950", "LIGHT"])
def test_a_frame_that_is_an_images_is_no_equinox(tmp_path, cell):
    assert observed(tmp_path, f"time,ra,dec,frame\n{TIME},1,2,{cell}")[0][0].ra_deg == 1


def test_an_elevation_is_the_one_beside_the_azimuth(tmp_path):
    (found,), _ = observed(tmp_path, f"time,alt,az,sigma az ('),lat,lon,elevation\n{TIME},25,130,3,40,5,80")
    assert (found.el_deg, found.sigma.az_deg) == (25, 0.05)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("jd,ra,dec\n60081.25,1,2", "modified or a reduced"),
        (f"time,tz,ra,dec\n{TIME},CET,1,2", "zone 'CET'"),
        (f"time,ra,dec,units\n{TIME},1,0.2,rad", "row by row"),
        (f"time,ra,dec,frame\n{TIME},1,2,ECLIPTIC", "in ECLIPTIC"),
        ("mjd,epoch,ra,dec\n60081.25,2023.4,1,2", "angles are in 2023.4"),
        (f"local time,ra,dec\n{TIME},1,2", "none of the columns local_time"),
        (f"time,site_name,ra,dec\n{TIME},elsewhere,1,2", "sensor elsewhere is not"),
        (f"time,ra_apparent,dec_apparent\n{TIME},1,2", "is a measurement that we know"),
    ],
)
def test_what_would_be_misread_is_declined_by_name(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        observed(tmp_path, text)


def test_a_bad_cell_costs_only_itself(tmp_path):
    found, rejects = observed(tmp_path, f"time,az,el,range_km,mag\n{TIME},10,20,900,dim\n{TIME},10,200,901,5")
    assert [(one.az_deg, one.range_km, one.magnitude) for one in found] == [(10, 900, None), (None, 901, 5)]
    assert "line 2: mag is 'dim'" in rejects[0] and "line 3" in rejects[1] and "el_deg" in rejects[1]


def test_a_short_row_between_spaces_is_not_shifted(tmp_path):
    (found,), (reject,) = observed(tmp_path, f"time az el range_km\n{TIME} 10 20 900\n{TIME} 10 900")
    assert found.el_deg == 20 and "header's 4 cells" in reject


def test_joined_tables_keep_their_own_columns(tmp_path):
    found, _ = observed(tmp_path, f"time,az,el\n{TIME},10,20\ntime,el,az\n{TIME},21,11\n")
    assert [(one.az_deg, one.el_deg) for one in found] == [(10, 20), (11, 21)]


def test_a_leap_second_is_a_second_of_its_own(tmp_path):
    stamps = "2015-06-30T23:59:59.5", "2015-06-30T23:59:60.5", "2015-07-01T00:00:35.5 TAI", "2015-07-01T23:59:60.5"
    found, _ = observed(tmp_path, "time,az\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    last = datetime(2015, 6, 30, 23, 59, 59, 500000, UTC)
    expected = [(last, False), (last, True), (last, True), (datetime(2015, 7, 2, 0, 0, 0, 500000, UTC), False)]
    assert [(one.time, one.leap_second) for one in found] == expected


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_text_and_its_damage(tmp_path, pack):
    assert observed(tmp_path, pack(PLAIN.encode())) == observed(tmp_path, PLAIN)
    with pytest.raises(InputError, match="cut short or damaged"):
        observed(tmp_path, pack(PLAIN.encode())[:-12])


def workbook(**sheets):
    """Each sheet maps a cell's place to its text, or to a number; those of column A are dates."""
    space, kinds = "http://schemas.openxmlformats.org", "officeDocument/2006/relationships"
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
        archive.writestr("xl/workbook.xml", f'<workbook xmlns:r="{space}/{kinds}"><sheets>{listed}</sheets></workbook>')
        for part, links in {
            "_rels/.rels": [("book", "officeDocument", "xl/workbook.xml")],
            "xl/_rels/workbook.xml.rels": [(name, "worksheet", f"worksheets/{name}.xml") for name in sheets],
        }.items():
            body = "".join(f'<Relationship Id="{a}" Type="{space}/{kinds}/{b}" Target="{c}"/>' for a, b, c in links)
            archive.writestr(part, f"<Relationships>{body}</Relationships>")
        archive.writestr(
            "xl/styles.xml", '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>'
        )
        for name, cells in sheets.items():
            body = "".join(
                f'<c r="{place}" t="str"><v>{value}</v></c>'
                if isinstance(value, str)
                else f'<c r="{place}" s="{int(place[0] == "A")}"><v>{value}</v></c>'
                for place, value in cells.items()
            )
            archive.writestr(
                f"xl/worksheets/{name}.xml", f"<worksheet><sheetData><row>{body}</row></sheetData></worksheet>"
            )
    return file.getvalue()


def test_a_workbook_gives_its_first_table(tmp_path, caplog):
    cells = {
        "A2": "Time",
        "B2": "Station",
        "C2": "Azimuth",
        "A3": 45063,
        "B3": 42,
        "C3": 10.5,
        "A4": 45063.25,
        "B4": 42,
        "C4": 11,
    }
    found, _ = observed(tmp_path, workbook(cover={"A1": "Log"}, night=cells), {"42": SITE["site"]})
    assert [(one.id, one.time, one.az_deg) for one in found] == [
        ("file:3", START.replace(hour=0), 10.5),
        ("file:4", START, 11),
    ]
    assert "sheet `cover` is not used" in caplog.text
    with pytest.raises(InputError, match="spans over"):
        observed(tmp_path, workbook(night=cells | {"XFD1000000": 1}))


@pytest.mark.parametrize(
    "start",
    [np.random.default_rng(0).bytes(2**18), b"a log line\n" * 30_000, b'{"type": [' + b"1, " * 90_000],
    ids=["binary", "log", "json"],
)
def test_a_large_foreign_file_is_refused_from_its_start(tmp_path, start):
    with saved(tmp_path, start).open("ab") as file:
        file.truncate(2**28)
    tracemalloc.start()
    for read in (read_catalogs, lambda paths: read_observations(paths, SITE)):
        with pytest.raises(InputError, match="the format is not recognised"):
            read([tmp_path / "file"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24
