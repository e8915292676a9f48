"""Young tracks that fly close to others, as after a deployment."""

import numpy as np

from ...schemas import Settings
from ..astro.constants import DAY_S
from ..astro.elements import EX, LONGITUDE
from ..catalog.tables import Catalog, is_numbered
from ..kernels.arrays import Array, Index, Mask
from ..sensors.geometry import POINT, ObservationGeometry

_CLOSE_RAD, _TRAIN_RAD = 0.02, 0.3  # along the orbit: to a catalog object, and to another new one
_CLOSE_SHAPE = 1.5e-3  # in eccentricity and plane
_YOUNG_S = 0.5 * DAY_S  # how long a track counts as young


def flag_closely_spaced(catalog: Catalog, due: Index, one: Index, other: Index, apart: Array) -> None:
    """`one` and `other` are pairs of rows, which are `apart` in each element. All the `due` rows' pairs are there."""
    tracks = catalog.tracks
    close = (np.abs(apart[:, LONGITUDE]) < np.where(is_numbered(tracks[other]), _CLOSE_RAD, _TRAIN_RAD)) & (
        np.abs(apart[:, EX:LONGITUDE]).max(axis=1) < _CLOSE_SHAPE
    )
    close &= np.bincount(one[close], minlength=len(tracks))[one] > 1  # a lone neighbour may be its own double
    crowd = np.concatenate([one[close], other[close]])
    rows = np.union1d(crowd, due)
    young = (tracks["last_seen_s"][rows] - tracks["first_seen_s"][rows] < _YOUNG_S) & ~is_numbered(tracks[rows])
    young &= np.isin(rows, crowd)
    identities = [catalog.identities[row] for row in rows.tolist()]  # a spawn watch looks after its own
    young &= np.array([not (one.parent_id or one.parent_problem) for one in identities], bool)
    rows = rows[young != tracks["closely_spaced"][rows]]
    tracks["closely_spaced"][rows] ^= 1
    catalog.touch(rows)


def deferred_to_initiation(
    catalog: Catalog, settings: Settings, rows: Index, time_s: float, geometry: ObservationGeometry
) -> Mask:
    """A young, closely spaced track is not offered single returns on its next passes: it would take a neighbour's.

    A radar's returns soon make an orbit of their own, and whole orbits are easier to tell apart.
    """
    gap_s = np.abs(time_s - catalog.tracks["last_seen_s"][rows])
    young = catalog.tracks["last_seen_s"][rows] - catalog.tracks["first_seen_s"][rows] < _YOUNG_S
    waits = settings.initiation.enabled and bool((geometry.kind == POINT).all())
    return (
        (catalog.tracks["closely_spaced"][rows] > 0)
        & young
        & (settings.validation.pass_s < gap_s)
        & (gap_s < _YOUNG_S)
        & waits
    )
