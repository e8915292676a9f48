"""Images as messages: FITS bytes or a reference to a file, in; what was measured on one, out."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from .fields import Name
from .frames import Footprint, Observation
from .outputs import FrameResult


class Image(Struct):
    """A FITS file, gzipped or not. The message is `fits` itself, and its key the sensor."""

    sensor_id: str
    fits: bytes


class ImageReference(Struct):
    """A FITS file under the workers' `[images] folder`."""

    path: Annotated[str, Meta(min_length=1, max_length=4096)]
    sensor_id: Name | None = None


class Detected(Struct, kw_only=True):
    """A streak or a point. Pixels count from 0 at the middle of the first; a point's two ends are the same."""

    image_id: str  # its frame's id; or that of an earlier one, for a point only now seen to have moved
    kind: Literal["streak", "point"]
    x0: float
    y0: float
    x1: float
    y1: float
    snr: float
    width_px: float  # a Gaussian's sigma
    counts: float
    sigma_along_px: float  # of its middle
    sigma_across_px: float
    covariance_px2: list[list[float]]  # of x0, y0, x1, y1
    cut: bool  # it runs off the image
    moving: bool  # false for a point that may be a star
    search: Literal["blind", "primed"]
    false_alarm_probability: float | None  # of the whole primed search
    images: int  # whose evidence was added up
    primed_by: list[str]  # the tracks and regions that it fits
    observations: list[Observation]  # none with no WCS; two while a streak's direction is not known


class ImageResult(FrameResult, kw_only=True):
    """The result of an image's frame also holds what was measured, which no other topic has."""

    source: str  # the file, or the message
    extension: int
    coverage: Footprint | None
    detections: list[Detected]


RESULT_LISTS = "associations", "missed", "claims", "transfers", "detections"  # what a result's parts share out


def decode_result(message: bytes) -> FrameResult:
    """Of the associations topic. A quotation mark inside a string is escaped, so only an image's has this key."""
    return msgspec.json.decode(message, type=ImageResult if b',"detections":[' in message else FrameResult)
