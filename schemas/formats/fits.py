"""FITS files as exposures: pixels, when they were taken, and where on the sky they lie."""

import hashlib
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..settings import ImageSettings
from .fits_header import Header, exposure_of, number_in
from .fits_time import inherited
from .fits_units import bounded_fits

LEAST_SIDE_PX, MOST_SIDE_PX = 16, 2**15
NO_WCS = "it has no WCS, so its pixels have no place on the sky."
_GRID_POINTS = 15
_NOT_SKY = re.compile(r"MASK|WEIGHT|WHT|^I?VAR|^ERR|^DQ|BPM|SIGMA|UNCERT|FLAG", re.IGNORECASE)
_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")


class Exposure(NamedTuple):
    """One image of a file. `faults` are why it can give no frame as it is, though its pixels can still be searched."""

    id: str  # from its content, however the file was packed
    unit: int
    pixels: NDArray[np.float32]
    saturation: float
    header: Header
    time: datetime | None  # of its middle
    length_s: float
    grid: NDArray[np.float64] | None  # rows of x, y from 0, and ICRS right ascension and declination in degrees
    faults: list[str]
    notes: tuple[str, ...] = ()  # of cards that could not be followed
    wcs_sigma_rad: float = 0.0  # the error of `grid`, where it is known

    @property
    def colour_mosaic(self) -> bool:
        """Whether it is a raw frame under a Bayer filter."""
        patterns = (str(self.header.get(key)).strip().upper() for key in ("BAYERPAT", "COLORTYP"))
        return any(re.fullmatch("[RGBCMY]{4}", pattern) for pattern in patterns)


def read_exposures(file: BinaryIO, settings: ImageSettings) -> list[Exposure]:
    """One for each extension that is an image of the sky."""
    content, exposures = bounded_fits(file, settings), list[Exposure]()
    from astropy.io import fits  # only now, so that a refusal is quick

    with _as_input_error(), fits.open(io.BytesIO(content), ignore_missing_end=True) as units:
        for number, unit in enumerate(units):
            shape = [side for side in unit.shape if side != 1] if unit.is_image else []
            if len(shape) < 2 or min(shape[-2:]) < LEAST_SIDE_PX:
                continue
            if _NOT_SKY.search(str(unit.header.get("EXTTYPE", ""))) or (exposures and _NOT_SKY.search(unit.name)):
                continue
            if shape[:-2] not in ([], [3]) or max(shape) > MOST_SIDE_PX:
                raise InputError(f"its image has the shape {unit.shape}. Give planes of up to {MOST_SIDE_PX} a side.")
            if isinstance(unit, fits.CompImageHDU):
                _check_tiles(content, number)
            header = inherited(_cards(units[0].header), _cards(unit.header))
            pixels = np.array(unit.data, np.float32).reshape(shape)
            del unit.data
            pixels = pixels.mean(axis=0) if len(shape) == 3 else pixels  # of three colours
            if header["BITPIX"] > 0 and (blank := number_in(header, "BLANK")) is not None:
                pixels[pixels == _scaled(blank, header)] = np.nan
            exposures.append(_exposure(number, pixels, header))
    if not exposures:
        raise InputError(
            f"it holds no image of {LEAST_SIDE_PX} by {LEAST_SIDE_PX} pixels or more. Check the file. "
            "A plane that EXTTYPE marks as a mask, a weight or a variance is no image."
        )
    return exposures


def first_header(file: BinaryIO, settings: ImageSettings) -> Header:
    """The cards up to the first data, which is not read."""
    content, cards = bounded_fits(file, settings, first_headers=True), dict[str, Any]()
    from astropy.io import fits

    with _as_input_error():
        stream = io.BytesIO(content)
        while stream.tell() < len(content):
            cards = inherited(cards, _cards(fits.Header.fromfile(stream)))
    return cards


@contextmanager
def _as_input_error() -> Iterator[None]:
    """astropy warns of every liberty that a header takes, and fails on a broken one in many ways."""
    warnings.filterwarnings("ignore", module="astropy")
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not valid FITS ({error!s:.150}). Check it with fitsverify.") from None


def _cards(header: Any) -> dict[str, Any]:
    cards = {}
    for card in header.cards:
        with suppress(Exception):  # one card that cannot be parsed need not cost the image
            if isinstance(card.value, str | int | float) and card.keyword not in ("", "COMMENT", "HISTORY"):
                cards[card.keyword] = card.value
    return cards


def _check_tiles(content: bytes, number: int) -> None:
    """A gzipped tile would be unpacked whole, whatever its stated size."""
    from astropy.io import fits

    with fits.open(io.BytesIO(content), disable_image_compression=True) as units:
        header, table = units[number].header, units[number].data
        most = 8 * header.get("ZTILE1", header["ZNAXIS1"]) * header.get("ZTILE2", 1) * header.get("ZTILE3", 1)
        for name in table.names:
            if name == "GZIP_COMPRESSED_DATA" or (name == "COMPRESSED_DATA" and "GZIP" in header["ZCMPTYPE"]):
                for tile in filter(len, table[name]):
                    unpacker = zlib.decompressobj(47)
                    if len(unpacker.decompress(tile.tobytes(), most + 1)) > most or unpacker.unused_data.strip(b"\0"):
                        raise InputError("a tile unpacks to more than its header says. Compress the image again.")


def _scaled(stored: float, header: Header) -> float:
    return stored * (number_in(header, "BSCALE") or 1.0) + (number_in(header, "BZERO") or 0.0)


def _exposure(unit: int, pixels: NDArray[np.float32], header: Header) -> Exposure:
    grid = sky_grid(header, pixels.shape)
    time, length_s, faults = None, 0.0, [NO_WCS] * (grid is None)
    try:
        time, length_s = exposure_of(header)
    except InputError as error:
        faults.append(str(error))
    full = _scaled({8: 255, 16: 32767}.get(header["BITPIX"], np.inf), header)
    stated = number_in(header, "SATURATE", "SATLEVEL") or 0.0
    digest = hashlib.sha256(f"{time} {pixels.shape}".encode())
    digest.update(pixels.data)
    saturation = stated if stated > 0 else full if (number_in(header, "BSCALE") or 1.0) > 0 else np.inf
    name, notes = f"image-{digest.hexdigest()[:20]}", _blank_overscan(pixels, header)
    return Exposure(name, unit, pixels, saturation, header, time, length_s, grid, faults, notes)


def _blank_overscan(pixels: NDArray[np.float32], header: Header) -> tuple[str, ...]:
    """What is outside DATASEC saw no sky. It is blanked and not cut off, so that pixels keep the file's numbers."""
    if not (section := str(header.get("DATASEC", "")).replace(" ", "")):
        return ()
    if found := _SECTION.fullmatch(section):
        (left, right), (top, bottom) = (sorted(map(int, found.group(k, k + 1))) for k in (1, 3))
        if (bottom - top + 1, right - left + 1) == pixels.shape:  # it has been trimmed already
            return ()
        if min(left, top) >= 1 and right <= pixels.shape[1] and bottom <= len(pixels):
            pixels[: top - 1] = pixels[bottom:] = pixels[:, : left - 1] = pixels[:, right:] = np.nan
            return ()
    return (f"DATASEC = {section:.40} is no part of the image, so all of it is searched. Correct or remove the card.",)


def grid_pixels(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The x and y of a grid's points, which reach the image's edges."""
    x, y = np.meshgrid(*(np.linspace(-0.5, side - 0.5, _GRID_POINTS) for side in shape[::-1]))
    return np.column_stack([x.ravel(), y.ravel()])


def sky_grid(header: Header, shape: tuple[int, ...]) -> NDArray[np.float64] | None:
    """Of the header's WCS, if it has one."""
    from astropy.io import fits
    from astropy.wcs import WCS
    from astropy.wcs.utils import pixel_to_skycoord

    wanted = r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)0*[12]_?0*[12]|PV[12]_\d+|[AB]_(\d_\d|ORDER)"
    wanted += "|L(ON|AT)POLE|EQUINOX|EPOCH|RADEC?SYS"
    cards = {key: value for key, value in header.items() if re.fullmatch(wanted, key)}
    if (
        not any(key.startswith(("CD", "PC")) for key in cards)
        or max(number_in(cards, f"{k}_ORDER") or 0 for k in "AB") > 9
    ):
        return None
    xy_px = grid_pixels(shape)
    try:
        sky = pixel_to_skycoord(*xy_px.T, WCS(fits.Header(cards)))
        if sky.frame.name not in ("icrs", "fk5", "fk4", "fk4noeterms", "galactic"):  # others would need tables
            return None
        grid = np.column_stack([xy_px, sky.icrs.ra.deg, sky.icrs.dec.deg])
    except Exception:  # wcslib has an error of its own for each way to be no WCS
        return None
    return grid if np.isfinite(grid).all() else None
