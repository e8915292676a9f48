"""Walking a FITS file's units with a bound on every size, before any library takes the headers at their word."""

import gzip
import io
import math
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError
from ..settings import ImageSettings

_BLOCK, _CARD = 2880, 80
_MOST_HEADER_BLOCKS, _MOST_UNITS = 2000, 256  # of the whole file
_SIZE_CARD = re.compile(rb"(Z?BITPIX|Z?NAXIS\d{0,3}|ZTILE\d|[PG]COUNT|TFIELDS) *= *([-+]?\d+)")
_GZIP, _FIRST_CARD = b"\x1f\x8b", b"SIMPLE  ="
CUT_SHORT = "the FITS data is cut short or damaged. Copy or send it again."


def is_fits(head: bytes) -> bool:
    """From the first few kilobytes of a file, gzipped or not."""
    try:
        return (zlib.decompressobj(31).decompress(head, _CARD) if head[:2] == _GZIP else head).startswith(_FIRST_CARD)
    except zlib.error:
        return False


def is_fits_file(path: Path) -> bool:
    """False for a pipe, which can be read only once, and for a file that cannot be read."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return is_fits(file.read(4096))
    except OSError:
        return False


def bounded_fits(file: BinaryIO, settings: ImageSettings, *, first_headers: bool = False) -> bytes:
    """The unpacked file. With `first_headers`, only as far as the header of its first unit that has data."""
    head = file.read(4096)
    if not is_fits(head):
        raise InputError("it is not FITS. Give a FITS file, gzipped or not.")
    file.seek(0)
    try:
        return _units(gzip.GzipFile(fileobj=file) if head[:2] == _GZIP else file, settings, first_headers)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(CUT_SHORT) from None


def _units(file: BinaryIO | gzip.GzipFile, settings: ImageSettings, first_headers: bool) -> bytes:
    kept, pixels, header_blocks = io.BytesIO(), 0, 0
    for unit in range(_MOST_UNITS + 1):
        sizes: dict[str, int] = {}
        block = file.read(_BLOCK)
        if unit and not block.startswith(b"XTENSION"):  # the standard lets anything follow the last unit
            return kept.getvalue()
        while not _read_sizes(block, sizes):
            kept.write(block)
            block, header_blocks = file.read(_BLOCK), header_blocks + 1
            if header_blocks > _MOST_HEADER_BLOCKS:
                raise InputError(f"its headers run past {_MOST_HEADER_BLOCKS * 36:,} cards. Shorten them.")
        kept.write(block)

        data_bytes = abs(sizes.get("BITPIX", 8)) // 8 * sizes.get("GCOUNT", 1)
        data_bytes *= _elements(sizes, "NAXIS") + sizes.get("PCOUNT", 0)
        pixels += _elements(sizes, "ZNAXIS" if "TFIELDS" in sizes else "NAXIS")
        tile = math.prod(size for name, size in sizes.items() if name.startswith("ZTILE"))
        if max(pixels, tile) > settings.max_megapixels * 1e6:
            raise InputError(
                f"its header claims {max(pixels, tile):,} pixels, over the limit of {settings.max_megapixels:g} "
                "million. Correct the header, cut the image up, or raise [images] max_megapixels."
            )
        if kept.tell() + data_bytes > settings.max_unpacked_mib * 2**20:
            raise InputError(
                f"it unpacks to over {settings.max_unpacked_mib} MiB. Cut it up, or raise [images] max_unpacked_mib."
            )
        if first_headers and data_bytes:
            return kept.getvalue()
        end = kept.tell() + data_bytes
        padded = end + -end % _BLOCK
        while kept.tell() < padded and (chunk := file.read(min(padded - kept.tell(), 2**22))):
            kept.write(chunk)
        if kept.tell() < end:
            raise InputError(CUT_SHORT)
        kept.write(bytes(padded - kept.tell()))  # some cameras leave the padding out
    raise InputError(f"it has over {_MOST_UNITS} extensions. Cut it up.")


def _read_sizes(block: bytes, sizes: dict[str, int]) -> bool:
    """Returns whether the header ends in this block."""
    if len(block) < _BLOCK:
        raise InputError(CUT_SHORT)
    for start in range(0, _BLOCK, _CARD):
        if block[start : start + 8] == b"END     ":
            return True
        if found := _SIZE_CARD.match(block, start, start + _CARD):
            name, size = found[1].decode(), int(found[2])
            absurd = size > 999 if name in ("NAXIS", "ZNAXIS", "TFIELDS") else False
            if absurd or (size < 0 and "BITPIX" not in name) or sizes.setdefault(name, size) != size:
                raise InputError(f"its header has {name} = {size}, which cannot be. Correct the header.")
    return False


def _elements(sizes: dict[str, int], axis: str) -> int:
    axes = [sizes.get(f"{axis}{number + 1}", 0) for number in range(sizes.get(axis, 0))]
    return math.prod(axes) if axes else 0
