"""Opening an image's file: one that a user names, or one that a message refers to."""

import os
import stat
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import msgspec

from ..errors import InputError, explain
from ..images import ImageReference


def open_image(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path, and that you may read it.") from None


def decode_reference(message: bytes) -> ImageReference:
    try:
        return msgspec.json.decode(message, type=ImageReference)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        cause = f" ({explain(error)})" if isinstance(error, msgspec.ValidationError) else ""
        raise InputError(
            f'it is neither FITS nor a reference{cause}. Send the file\'s bytes, or {{"path": "NAME"}}.'
        ) from None


def open_reference(reference: ImageReference, folder: str | None) -> BinaryIO:
    """Step by step from the folder, following no link, so that nothing outside it is ever opened."""
    if folder is None:
        raise InputError("it refers to a file, and no folder is set for those. Set [images] folder.")
    path = PurePosixPath(reference.path)
    for root in (Path(folder).absolute(), Path(folder).resolve()):
        path = path.relative_to(root) if path.is_relative_to(root) else path
    if path.is_absolute() or ".." in path.parts or not path.parts or "\0" in reference.path:
        raise InputError(f"{reference.path!r:.200} is not under [images] folder. Give a path inside it, with no `..`.")
    opened = []
    try:
        opened.append(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
        for name in path.parts[:-1]:
            opened.append(os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=opened[-1]))
        opened.append(os.open(path.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=opened[-1]))
        if stat.S_ISREG(os.fstat(opened[-1]).st_mode):
            return os.fdopen(opened.pop(), "rb")
        cause = "not a plain file"
    except OSError as error:
        cause = str(error.strerror)
    finally:
        for descriptor in opened:
            os.close(descriptor)
    raise InputError(
        f"{reference.path!r:.200} cannot be opened under [images] folder ({cause}). "
        "Put the file there, not a link to it, and send the reference again."
    )
