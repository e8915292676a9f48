"""FITS as observatories write it, and as nobody should."""

import gzip
import io
import os
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy.io import fits

from skyledger.schemas import ImageReference, InputError, Sensor
from skyledger.schemas.formats.fits import NO_WCS, read_exposures
from skyledger.schemas.formats.fits_header import exposure_of, sensor_for, site_of
from skyledger.schemas.formats.fits_pointing import pixel_scales_arcsec, pointings_deg
from skyledger.schemas.formats.image_files import open_reference
from skyledger.schemas.settings import ImageSettings

PIXELS = np.random.default_rng(0).integers(0, 65536, (40, 50)).astype(np.uint16)
CARDS = {"DATE-OBS": "2022-01-22T04:00:00", "EXPTIME": 10.0}
MIDDLE = datetime(2022, 1, 22, 4, 0, 5, tzinfo=UTC)


def written(*units):
    fits.HDUList(list(units)).writeto(file := io.BytesIO())
    return file.getvalue()


def read(content):
    return read_exposures(io.BytesIO(content), ImageSettings())


def header_claiming(width, height, bits=16):
    cards = [("SIMPLE", True), ("BITPIX", bits), ("NAXIS", 2), ("NAXIS1", width), ("NAXIS2", height)]
    return fits.Header(cards).tostring().encode()


def test_an_image_is_the_same_however_it_is_packed():
    plain, empty = written(fits.PrimaryHDU(PIXELS, fits.Header(CARDS))), fits.PrimaryHDU(header=fits.Header(CARDS))
    tiled = [written(empty, fits.CompImageHDU(PIXELS, compression_type=kind)) for kind in ("RICE_1", "GZIP_1")]
    exposures = [read(content)[0] for content in (plain, gzip.compress(plain), *tiled)]
    assert all((one.pixels == PIXELS).all() and one.time == MIDDLE and one.faults == [NO_WCS] for one in exposures)
    assert len({one.id for one in exposures}) == 1


def test_a_plane_that_exttype_marks_is_no_image():
    kinds = "MASK", "IMAGE", "VARIANCE"
    planes = [fits.ImageHDU(PIXELS, fits.Header({"EXTTYPE": kind})) for kind in kinds]
    assert [one.unit for one in read(written(fits.PrimaryHDU(header=fits.Header(CARDS)), *planes))] == [2]
    with pytest.raises(InputError, match="EXTTYPE"):
        read(written(fits.PrimaryHDU(), planes[0]))


@pytest.mark.parametrize(
    ("section", "kept", "warned"),
    [("[3:44, 1:38]", np.s_[:38, 2:44], False), ("[9:58,5:44]", np.s_[:], False), ("[9:2000,1:40]", np.s_[:], True)],
)
def test_what_is_outside_datasec_is_blank_and_the_id_stays(section, kept, warned):
    plain, cut = (
        read(written(fits.PrimaryHDU(PIXELS, fits.Header(CARDS | more))))[0] for more in ({}, {"DATASEC": section})
    )
    assert (cut.pixels[kept] == PIXELS[kept]).all() and np.isfinite(cut.pixels).sum() == PIXELS[kept].size
    assert cut.id == plain.id and ["DATASEC" in note for note in cut.notes] == [True] * warned


@pytest.mark.parametrize(
    ("cards", "angles_deg"),
    [
        ({"RA": "10:30:00", "DEC": "-00:30:00"}, [(157.5, -0.5)]),
        ({"RA": 0, "DEC": 0, "OBJCTRA": "10 30 00", "OBJCTDEC": "+20 15 00"}, [(157.5, 20.25)]),
        ({"TELRA": "10h30m00s", "TELDEC": "20d15m"}, [(157.5, 20.25)]),
        ({"RA": 10.5, "DEC": 20.0}, [(10.5, 20.0), (157.5, 20.0)]),
        ({"RA": "UNKNOWN", "DEC": 20.0, "CTYPE1": "LINEAR", "CRVAL1": 1, "CRVAL2": 1}, []),
    ],
)
def test_pointings(cards, angles_deg):
    assert pointings_deg(cards) == angles_deg


def test_pixel_scales_with_and_without_the_binning():
    assert pixel_scales_arcsec({"FOCALLEN": 1000, "XPIXSZ": 4.848, "XBINNING": 2}) == pytest.approx([1, 2], abs=1e-3)
    assert pixel_scales_arcsec({"FOCALLEN": 0, "XPIXSZ": 9, "SECPIX": "1.5"}) == [1.5]


def test_each_extension_of_the_sky_is_an_image():
    chips = [fits.ImageHDU(PIXELS + number, name=name) for number, name in enumerate(["CCD1", "MASK", "CCD2"])]
    exposures = read(written(fits.PrimaryHDU(header=fits.Header(CARDS)), *chips))
    assert [(one.unit, one.time) for one in exposures] == [(1, MIDDLE), (3, MIDDLE)]


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE_OBS": "2022-01-22T04:00:00.000", "EXPTIME": "10.0"},
        {"DATE-OBS": "2022-01-22", "TIME-OBS": "04:00:00", "EXPOSURE": 10},
        {"DATE-OBS": "22/01/122", "UT": "4:00:00", "EXPTIME": 10},
        {"DATE-OBS": "2022-01-22T04:00:37", "TIMESYS": "TAI", "EXPTIME": 10},
        {"DATE-OBS": "2022-01-22", "MJD-OBS": 59601 + 1 / 6, "EXPTIME": 10},
        {"DATE-END": "2022-01-22T04:00:10", "EXPTIME": 10},
    ],
)
def test_time_dialects(cards):
    time, length_s = exposure_of(cards)
    assert abs((time - MIDDLE).total_seconds()) < 1e-3 and length_s == 10


def test_sites_and_sensors():
    assert site_of({"SITELAT": "-30:30:00", "SITELONG": "-70 15 00", "SITEELEV": 2200}) == (-30.5, -70.25, 2200)
    sensors = {"a": Sensor("optical"), "b": Sensor("optical"), "r": Sensor("radar")}
    assert (sensor_for({"TELESCOP": "b"}, sensors, "a"), sensor_for({}, sensors, "a")) == ("b", "a")
    for default, cause in ((None, "names no telescope"), ("r", "is a radar"), ("x", "not in the sensors file")):
        with pytest.raises(InputError, match=cause):
            sensor_for({}, sensors, default)


def test_a_damaged_file_is_read_or_refused_and_nothing_else():
    rng, refused = np.random.default_rng(1), 0
    whole = written(fits.PrimaryHDU(header=fits.Header(CARDS)), fits.CompImageHDU(PIXELS))
    for trial in range(60):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(0, 5000, 3)] = rng.integers(32, 127, 3)
        try:
            assert read(damaged[: rng.integers(10, 9000) if trial % 3 == 0 else None].tobytes())[0].pixels.ndim == 2
        except InputError:
            refused += 1
    assert refused >= 20


def test_what_is_too_large_is_refused_in_two_seconds_and_a_gigabyte(tmp_path):
    zeros = gzip.compress(bytes(2**24))
    tiled = written(fits.PrimaryHDU(), fits.CompImageHDU(PIXELS))
    files = {
        "max_megapixels": header_claiming(10**6, 10**6) + bytes(2880),
        "max_unpacked_mib": gzip.compress(header_claiming(7000, 7000, -64)) + zeros * 64,
        "cards": gzip.compress(header_claiming(50, 40).replace(b"END ", b"    ")) + zeros * 64,
        "pixels": tiled.replace(b"ZNAXIS1 =" + b"50".rjust(21), b"ZNAXIS1 =" + b"50000000".rjust(21)),
        "short": header_claiming(7000, 7000) + bytes(2880),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    script = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from skyledger.schemas.formats.fits import ImageSettings, InputError, read_exposures
for name in sys.argv[1:]:
    start_s = time.process_time()
    try:
        read_exposures(open(name, "rb"), ImageSettings())
    except InputError as error:
        print(time.process_time() - start_s, error)
"""
    done = subprocess.run([sys.executable, "-c", script, *files], cwd=tmp_path, capture_output=True, text=True)
    for name, line in zip(files, done.stdout.splitlines(), strict=True):
        assert name in line and float(line.split()[0]) < 2


def test_a_reference_opens_nothing_outside_its_folder(tmp_path):
    folder, outside = tmp_path / "images", tmp_path / "outside.fits"
    (folder / "night").mkdir(parents=True)
    (folder / "night" / "a.fits").write_bytes(b"inside")
    outside.write_bytes(b"outside")
    (folder / "link.fits").symlink_to(outside)
    (folder / "up").symlink_to(tmp_path)
    os.mkfifo(folder / "pipe")
    for path in ("night/a.fits", str(folder / "night" / "a.fits")):
        with open_reference(ImageReference(path), str(folder)) as file:
            assert file.read() == b"inside"
    for path in ("../outside.fits", str(outside), "link.fits", "up/outside.fits", "pipe", "night", "none", "a\0b"):
        with pytest.raises(InputError, match=r"\[images\] folder"):
            open_reference(ImageReference(path), str(folder))


def test_only_a_run_with_an_image_loads_the_imaging_code():
    script = """
import sys, skyledger.streams.client
print("astropy" in sys.modules)
import skyledger.cli.send, skyledger.cli.serve, skyledger.cli.track
print(sorted(name for name in sys.modules if name in ("astropy", "sep") or ".imaging." in name))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    light = [f"skyledger.processors.imaging.{name}" for name in ("context", "records", "storage")]
    assert printed == f"False\n{light}\n"
