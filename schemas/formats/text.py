"""The one place where a user's file becomes text."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

_ALWAYS_ALLOWED_BYTES, _MOST_RATIO = 2**27, 50
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

_log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """A file's text, gzipped or not, in whichever encoding it was saved, with plain line ends."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = _decompressed(data, path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is cut short or damaged. Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check that you may read it.") from None
    text = decode(data, path).rstrip("\x1a")  # the end-of-file mark of DOS editors
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _decompressed(data: bytes, path: Path) -> bytes:
    most = max(_ALWAYS_ALLOWED_BYTES, _MOST_RATIO * len(data))
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
        content = file.read(most + 1)
    if len(content) > most:
        raise InputError(
            f"{path}: it unpacks to over {_MOST_RATIO} times its size, as real data does not. Unpack it yourself."
        )
    return content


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
    if 2 * text.count("\ufffd") > len(re.findall(r"[^\x00-\x7f]", text)):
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
