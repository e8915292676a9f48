"""The catalog as a table that is filtered and sorted."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas import InputError
from ..astro.constants import DAY_S
from ..astro.elements import MEAN_MOTION
from ..catalog.states import shapes_of
from ..catalog.tables import STATUSES, Catalog, is_numbered
from ..dynamics.motion import Motion
from ..kernels.arrays import Array, Index
from .geography import elements_after

REGIMES = "leo", "meo", "geo", "heo"
ORIGINS = "catalog", "new", "spawned"
_COLUMNS = {
    "track_id": "key",
    "status": "status",
    "detections": "detections",
    "misses": "misses",
    "last_seen": "last_seen_s",
}
_SHAPES = "perigee_km", "apogee_km", "inclination_deg"
SORT_KEYS = *_COLUMNS, "name", *_SHAPES
_LOW_KM, _ECCENTRIC, _SYNCHRONOUS_REV_DAY = 2000.0, 0.25, (0.9, 1.1)


class Selection(NamedTuple):
    q: str = ""  # in the id or the name
    status: str = ""
    regime: str = ""
    origin: str = ""
    sort: str = "track_id"  # a leading minus reverses it


def selected_rows(catalog: Catalog, motion: Motion, wanted: Selection) -> Index:
    sort = wanted.sort.removeprefix("-")
    for name, value, allowed in (
        ("status", wanted.status, STATUSES),
        ("regime", wanted.regime, REGIMES),
        ("origin", wanted.origin, ORIGINS),
        ("sort", sort, SORT_KEYS),
    ):
        if value and value not in allowed:
            raise InputError(f"{name} cannot be {value!r}. Use one of: {', '.join(allowed)}.")

    rows = catalog.rows()
    if wanted.status:
        rows = rows[np.array(STATUSES)[catalog.tracks["status"][rows]] == wanted.status]
    if wanted.regime:
        rows = rows[_regimes(catalog.orbits["reference_elements"][rows]) == REGIMES.index(wanted.regime)]
    if wanted.origin:
        spawned = np.array([bool(catalog.identities[row].parent_id) for row in rows.tolist()], bool)
        loaded = is_numbered(catalog.tracks[rows]) | (catalog.tracks["entry_epoch_s"][rows] > -math.inf)
        rows = rows[np.select([spawned, loaded], [2, 0], 1) == ORIGINS.index(wanted.origin)]
    if text := wanted.q.casefold():
        names = (f"{catalog.ids[row]} {catalog.identities[row].name}".casefold() for row in rows.tolist())
        rows = rows[np.array([text in name for name in names], bool)]

    if sort in _SHAPES:
        keys = osculating_shapes(catalog, motion, rows)[:, _SHAPES.index(sort)]
    elif sort == "name":
        keys = np.array([catalog.identities[row].name.casefold() for row in rows.tolist()])
    else:
        keys = catalog.tracks[_COLUMNS[sort or "track_id"]][rows]
    return rows[np.argsort(keys, kind="stable")[:: -1 if wanted.sort.startswith("-") else 1]]


def osculating_shapes(catalog: Catalog, motion: Motion, rows: Index) -> Array:
    """At each track's epoch, as its published state has them."""
    elements = elements_after(catalog, motion, rows, np.zeros(len(rows)))
    return shapes_of(np.where(np.isnan(elements), catalog.orbits["reference_elements"][rows], elements))


def _regimes(elements: Array) -> Index:
    rev_day, (slowest, fastest) = elements[:, MEAN_MOTION] * DAY_S / math.tau, _SYNCHRONOUS_REV_DAY
    low, eccentric = shapes_of(elements)[:, 1] < _LOW_KM, np.hypot(elements[:, 1], elements[:, 2]) > _ECCENTRIC
    return np.select([low, eccentric, (slowest < rev_day) & (rev_day < fastest)], [0, 3, 2], 1)
