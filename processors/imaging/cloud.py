"""What is kept from one image to the next. It is stored beside the tracks, so it needs none of the kernels here."""

from datetime import datetime

from msgspec import Struct

from ..catalog.versioned_table import VersionedTable
from ..kernels.arrays import Array, Index, Records

REGION = "region "  # a region's cloud is named by this and its first arc's id, and a track's by the track's


class Prior(Struct, array_like=True):
    """A Gaussian mixture of orbits: a track's, or one of the pool's, whose states are position and velocity."""

    basis: str  # changes when the mixture has learned something
    orbit: Records  # the track's one, or none
    epoch_s: float
    weight: Array
    mean: Array
    root: Array


class Particles(Struct, array_like=True, tag="particles"):
    """They are drawn again from the prior for each image, so only their evidence takes room."""

    prior: Prior
    first_s: float  # the time of its first image
    counts: Index  # by component
    sums: Records  # by particle, over the images so far: the filter's score, times the share of it that was seen,
    energies: Records  # and the square of that share
    images: int = 0


class StarField(Struct, array_like=True, tag="stars"):
    """The points of one image, against which those of later ones are told from stars."""

    image_id: str
    sensor_id: str
    time: datetime | None
    grid: Array  # of its WCS
    psf_px: float
    counts_per_snr: float
    points: Records  # x, y, SNR, and how far the light reaches
    blank: Records  # blocks of pixels in which a point might have been missed
    untold: Index  # the points that wait for another image to show whether they moved


class CutOut(Struct):
    time: datetime
    sensor_id: str
    snr: float
    side_px: int
    greys: bytes  # a square, row by row


class CutOuts(Struct, array_like=True, tag="cut-outs"):
    latest: list[CutOut]


class Cloud(Struct, array_like=True):
    time_s: float  # of the last image
    content: Particles | StarField | CutOuts


class CloudTable(VersionedTable[Cloud]):
    """By kind and name."""
