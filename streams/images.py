"""The slow part of an image, which needs no catalog and so runs off the ledger's thread: FITS in, inputs out.

Only a run that has an image imports this, and with it astropy and the imaging kernels.
"""

import io
import logging
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import BinaryIO

from ..processors.imaging.pipeline import footprint_frame
from ..processors.imaging.records import StarField
from ..processors.imaging.reduction import reduce_and_search, with_solution
from ..processors.imaging.warm_up import warm_up
from ..schemas import InputError
from ..schemas.formats.fits import NO_WCS, Exposure, read_exposures
from ..schemas.formats.fits_header import sensor_for, warn_of_doubts
from ..schemas.formats.fits_units import is_fits
from ..schemas.formats.image_files import decode_reference, open_reference
from ..schemas.sensors import Sensors
from ..schemas.settings import ImageSettings
from .inputs import Input, Provenance
from .plate_solving import solve_plate, with_usable_wcs

_log = logging.getLogger(__name__)
EarlierImages = Callable[[str, datetime], Sequence[StarField]]  # a sensor's, the nearest to that time first


def _no_earlier_images(sensor_id: str, time: datetime) -> Sequence[StarField]:
    return ()


def message_inputs(
    origin: Provenance,
    value: bytes,
    sensors: Sensors,
    settings: ImageSettings,
    earlier: EarlierImages = _no_earlier_images,
) -> list[Input]:
    """Of a message that is FITS, or a reference to a file."""
    if is_fits(value[:4096]):
        return file_inputs(origin._replace(excerpt=None), lambda: io.BytesIO(value), sensors, settings, earlier)
    try:
        reference = decode_reference(value)
    except InputError as error:
        return [Input(origin, error)]
    origin = origin._replace(key=reference.sensor_id or origin.key)
    return file_inputs(origin, lambda: open_reference(reference, settings.folder), sensors, settings, earlier)


def file_inputs(
    origin: Provenance,
    opened: Callable[[], BinaryIO],
    sensors: Sensors,
    settings: ImageSettings,
    earlier: EarlierImages = _no_earlier_images,
) -> list[Input]:
    """One for each image in the file, to be committed together. `origin.key` is the sensor, if the file has none."""
    try:
        with opened() as file:
            exposures = read_exposures(file, settings)
    except Exception as error:
        return [Input(origin, _refusal(origin, error))]
    warn_of_cards(origin.source, exposures)
    inputs = []
    for exposure in exposures:
        own = origin
        if len(exposures) > 1:
            mark = origin.mark if exposure is exposures[-1] else origin.mark and f"{origin.mark} {exposure.unit}"
            own = origin._replace(source=f"{origin.source}, extension {exposure.unit}", mark=mark)
        try:
            inputs.append(_input(own, exposure, sensors, settings, earlier))
        except Exception as error:
            inputs.append(Input(own, _refusal(own, error)))
    return inputs


def warn_of_cards(source: str, exposures: Sequence[Exposure]) -> None:
    """Once for a file, since a mosaic's extensions repeat them."""
    if note := next((note for exposure in exposures for note in exposure.notes), None):
        _log.warning("%s: %s", source, note)


def _input(
    origin: Provenance, exposure: Exposure, sensors: Sensors, settings: ImageSettings, earlier: EarlierImages
) -> Input:
    if (time := exposure.time) is None:
        raise InputError(" Also, ".join(fault for fault in exposure.faults if fault != NO_WCS))
    sensor_id = sensor_for(exposure.header, sensors, origin.key)
    warn_of_doubts(origin.source, exposure.header, sensor_id)
    warm_up()
    exposure, wcs_fault = with_usable_wcs(exposure)
    reduced = reduce_and_search(exposure, settings)
    if wcs_fault:
        try:
            solution = solve_plate(reduced, sensors[sensor_id], settings, earlier(sensor_id, time))
        except InputError as error:
            raise InputError(f"{wcs_fault} {error}") from None
        reduced = with_solution(reduced, solution)
    return Input(origin, footprint_frame(reduced, sensor_id, sensors[sensor_id], settings), reduced=reduced)


def _refusal(origin: Provenance, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    if isinstance(error, MemoryError):
        return InputError("there is not enough memory for it. Cut it up, or allow 50 bytes a pixel.")
    if isinstance(error, OSError):
        return InputError(f"it cannot be read ({error.strerror}). Check the file, and send it again.")
    _log.error("The search failed on %s.", origin.source, exc_info=error)
    return InputError(f"the search failed on it ({error!r:.200}). This is a fault in Skyledger: please report it.")
