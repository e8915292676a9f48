"""The one place where a user's file becomes text."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import InputError
from .remarks import Unused, warn_once
from .workbook import is_workbook, sheets_of

Check = Callable[[str], object]  # raises InputError for the start of a text that is not wanted
HEAD_BYTES = 2**17
_ALWAYS_ALLOWED_BYTES, _MOST_RATIO = 2**27, 50
_PACKINGS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_OTHER_FILES = {
    b"\x1f\x9d": "it is packed by `compress`, which we do not use. Unpack it with gunzip.",
    b"\xd0\xcf\x11\xe0": "it is an old or encrypted Office file, which we do not use. Save it as .xlsx or CSV.",
    b"SIMPLE  =": "it is FITS, which is read only as an image, from a plain or gzipped file. Give it as one.",
}
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

_log = logging.getLogger(__name__)


def read_text(path: Path, check: Check | None = None) -> str:
    """A file's text, packed or not, in whichever encoding it was saved, with plain line ends.

    With a `check`, a file that is not wanted is refused from its start, and a workbook gives its first wanted sheet.
    """
    try:
        with path.open("rb") as file:
            return _text_of(file if file.seekable() else io.BytesIO(file.read()), path, check)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check that you may read it.") from None


def _text_of(file: IO[bytes], path: Path, check: Check | None) -> str:
    magic, most = file.read(8), max(_ALWAYS_ALLOWED_BYTES, _MOST_RATIO * file.seek(0, io.SEEK_END))
    file.seek(0)
    if check and magic.startswith(b"PK\x03\x04"):
        return _sheet(file, path, check)
    packing, unpacked = next((how for mark, how in _PACKINGS.items() if re.match(mark, magic)), ("", None))
    try:
        stream = unpacked(file) if unpacked else file
        data = stream.read(HEAD_BYTES)
        if check:
            _check_start(data, check)
        data += stream.read(most + 1 - len(data)) if unpacked else stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        if not unpacked:
            raise
        raise InputError(f"the {packing} data is cut short or damaged. Copy or download it again.") from None
    if len(data) > most:
        raise InputError(f"it unpacks to over {_MOST_RATIO} times its size, as real data does not. Unpack it yourself.")
    return _plain(decode(data, path))


def _check_start(head: bytes, check: Check) -> None:
    for mark, cause in _OTHER_FILES.items():
        if head.startswith(mark):
            raise InputError(cause)
    text = _plain(decode(head))
    start = text.rstrip("\0")[:4096]  # a crash can leave zeros at a log's end
    if 20 * len(re.findall("[\0-\x08\x0e-\x1f]", start)) > len(start) or (text and not start):
        raise InputError("the format is not recognised: it is not text, FITS or a workbook. Check the file.")
    check(text)


def _sheet(file: IO[bytes], path: Path, check: Check) -> str:
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("the workbook or zip archive is cut short or damaged. Copy or download it again.") from None
    if not is_workbook(archive):
        raise InputError("it is a zip archive and no .xlsx workbook. Unpack it, or save its table as .xlsx or CSV.")
    file.seek(0)
    sheets, faults = sheets_of(archive, file.read()), []
    for name, text in sheets.items():
        try:
            check(text[:HEAD_BYTES])
        except InputError as error:
            faults.append(error)
        else:
            warn_once(path, (Unused("sheet", other) for other in sheets if other != name))
            return text
    raise faults[0] if faults else InputError("the workbook is empty. Check the file.")


def _plain(text: str) -> str:
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS editors
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # the colours of a terminal that it was copied from
    return re.sub("\r{1,3}\n|\r", "\n", text) if "\r" in text else text


def decode(data: bytes, source: Path | None = None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:64]
    if len(head) >= 8 and head.count(0) * 2 >= len(head) - 4:  # UTF-16 with no mark
        return data.decode("utf-16-be" if head[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("utf-8-sig", errors="replace")
    # UTF-8 with a stray byte still has more good accents than bad ones.
    if 2 * text.count("\ufffd") > len(text) - len(text.encode("ascii", errors="ignore")):
        text = data.decode("cp1252", errors="replace")
    if source is not None:
        _log.warning("%s is not UTF-8 throughout, so letters outside ASCII are a guess. Save it as UTF-8.", source)
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, numbered as an editor would."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.lstrip("\ufeff").rstrip()  # joined files keep their marks
        if line and not line.lstrip().startswith("#"):
            yield number, line


def plain_columns(line: str) -> str:
    """A fixed-column line without what e-mail and word processors do to one."""
    return line.replace("=A0", " ").replace("=20", " ").replace("\xa0", " ").replace("\u2212", "-").rstrip()
