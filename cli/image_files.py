"""The images among the files that `track` and `send` are given."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ..schemas import InputError
from ..schemas.formats.fits_units import is_fits_file
from ..schemas.formats.image_files import open_image
from ..schemas.settings import ImageSettings


class ImageFile(NamedTuple):
    """It is read only when its turn comes, so that a night's images need not fit in memory."""

    path: Path
    time: datetime
    fault: InputError | None  # that its first header shows


def split_images(paths: Sequence[Path], settings: ImageSettings) -> tuple[list[ImageFile], list[Path]]:
    """The images in time order, and the other files."""
    images = {path: image_file(path, settings) for path in paths if is_fits_file(path)}
    return sorted(images.values(), key=lambda image: image.time), [path for path in paths if path not in images]


def image_file(path: Path, settings: ImageSettings) -> ImageFile:
    """One with no time comes first."""
    from ..schemas.formats.fits import first_header
    from ..schemas.formats.fits_header import exposure_of

    time = datetime.min.replace(tzinfo=UTC)
    try:
        with open_image(path) as file:
            header = first_header(file, settings)
    except InputError as error:
        return ImageFile(path, time, error)
    with suppress(InputError):
        time = exposure_of(header)[0]
    return ImageFile(path, time, None)
