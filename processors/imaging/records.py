"""The records kept from one image to the next. They are stored beside the tracks, so this imports no kernel."""

from datetime import datetime

from msgspec import Struct

from ..catalog.versioned_table import VersionedTable
from ..kernels.arrays import Array, Index, Records

REGION = "region "  # with its first arc's id, this names an admissible region's particles; a track's have its id


class OrbitPrior(Struct, array_like=True):
    """A Gaussian mixture of orbits: a track's, or one of the pool's, whose states are position and velocity."""

    basis: str  # changes when the mixture has learned something
    orbit: Records  # the track's one, or none
    epoch_s: float
    weight: Array
    mean: Array
    root: Array
    seed: int | None = None  # of its particles, if not from its mean


class Particles(Struct, array_like=True, tag="particles"):
    """They are drawn again from the prior for each image, so only their evidence takes room."""

    prior: OrbitPrior
    first_s: float  # the time of its first image
    counts: Index  # by component
    sums: Records  # by particle, over the images so far: the filter's score, times its unmasked fraction of the SNR,
    energies: Records  # and the square of that fraction
    images: int = 0


class StarField(Struct, array_like=True, tag="stars"):
    """What one image held, for cross-matching with later images."""

    image_id: str
    sensor_id: str
    time: datetime | None
    grid: Array  # of its WCS; empty in `detect` if it has none
    psf_px: float
    counts_per_snr: float
    points: Records  # x, y, SNR, and radius
    blank: Records  # blocks of pixels in which a point might have been missed
    unclassified: Index  # the points not yet classified as stars or moving
    wcs_sigma_rad: float = 0.0
    shape: tuple[int, ...] = ()  # rows and columns
    streaks: list[list[float]] = []  # x0, y0, x1, y1


class DeferredMiss(Struct, array_like=True, tag="deferred miss"):
    """A track was not found, and its evidence was still adding up. This outlasts its particles, which are large."""

    basis: str  # of its prior
    first_s: float


class CutOut(Struct):
    time: datetime
    sensor_id: str
    snr: float
    side_px: int
    greys: bytes  # a square, row by row
    ends: tuple[float, ...] = ()  # x0, y0, x1, y1 of what was detected, as fractions of the side


class CutOuts(Struct, array_like=True, tag="cut-outs"):
    latest: list[CutOut]


class ImageRecord(Struct, array_like=True):
    time_s: float  # of the last image
    content: Particles | StarField | CutOuts | DeferredMiss


class ImageRecordTable(VersionedTable[ImageRecord]):
    """By kind and name."""
