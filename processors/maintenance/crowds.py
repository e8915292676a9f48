"""Young tracks that fly close to others, as after a deployment."""

import numpy as np

from ...schemas import Settings
from ..astro.constants import DAY_S
from ..astro.elements import EX, LONGITUDE
from ..catalog.tables import Catalog, is_numbered
from ..kernels.arrays import Array, Index, Mask
from ..sensors.loci import POINT, Loci

_CROWD_RAD, _TRAIN_RAD = 0.02, 0.3  # along the orbit: to a catalog object, and to another new one
_CROWD_SHAPE = 1.5e-3  # in eccentricity and plane
_CROWDED_S = 0.5 * DAY_S  # how long a track counts as young


def note_crowds(catalog: Catalog, one: Index, other: Index, apart: Array) -> None:
    """`one` and `other` are pairs of rows, which are `apart` in each element."""
    tracks = catalog.tracks
    close = (np.abs(apart[:, LONGITUDE]) < np.where(is_numbered(tracks[other]), _CROWD_RAD, _TRAIN_RAD)) & (
        np.abs(apart[:, EX:LONGITUDE]).max(axis=1) < _CROWD_SHAPE
    )
    close &= np.bincount(one[close], minlength=len(tracks))[one] > 1  # a lone neighbour may be its own double
    rows = np.unique([*one[close], *other[close]]).astype(np.int64)
    young = (tracks["last_seen_s"][rows] - tracks["first_seen_s"][rows] < _CROWDED_S) & ~is_numbered(tracks[rows])
    young &= np.array([catalog.labels[row].parent_id is None for row in rows.tolist()], bool)
    rows = rows[young != tracks["crowded"][rows]]
    tracks["crowded"][rows] ^= 1
    catalog.touch(rows)


def awaiting_own_arc(catalog: Catalog, rows: Index, time_s: float, loci: Loci, settings: Settings) -> Mask:
    """A young track in a crowd is not offered single returns on its next passes, since it would take a neighbour's.

    A radar's returns soon make an orbit of their own, and whole orbits are easier to tell apart.
    """
    gap_s = np.abs(time_s - catalog.tracks["last_seen_s"][rows])
    waits = settings.initiation.enabled and bool((loci.kind == POINT).all())
    return (catalog.tracks["crowded"][rows] > 0) & (settings.validation.pass_s < gap_s) & (gap_s < _CROWDED_S) & waits
