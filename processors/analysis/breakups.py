"""Families of tracks: who came of whom, and a break-up's pieces."""

import math
from collections import defaultdict
from datetime import datetime

import numpy as np
from msgspec import Struct

from ...schemas.outputs import Status
from ..astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from ..astro.timescales import to_datetime
from ..breakup.watch import WatchTable
from ..catalog.tables import STATUSES, VALIDATED, Catalog
from ..dynamics.motion import Motion
from .listing import osculating_shapes


class Member(Struct):
    track_id: str
    name: str
    parent_id: str | None
    status: Status


class GabbardPoint(Struct):
    track_id: str
    status: Status
    period_min: float
    perigee_km: float
    apogee_km: float
    inclination_deg: float


class Breakup(Struct):
    """`pieces` is the whole cloud, with what has not been in view. `catalogued` is those with a live track."""

    track_id: str
    name: str
    time: datetime | None  # None for a deployment
    pieces: int
    catalogued: int
    watching: bool
    pieces_interval: tuple[int, int] | None = None  # 90%
    collided_with: str | None = None


def children_of(catalog: Catalog) -> dict[str, list[int]]:
    children = defaultdict[str, list[int]](list)
    for row in catalog.rows().tolist():
        if parent_id := catalog.identities[row].parent_id:
            children[parent_id].append(row)
    return children


def family_of(catalog: Catalog, row: int) -> list[Member]:
    """The track's oldest known ancestor and all that descend from it, each after its parent."""
    line = [row]
    while (parent := catalog.find(catalog.identities[line[-1]].parent_id or "")) is not None and parent not in line:
        line.append(parent)
    children, members = children_of(catalog), [line[-1]]
    for member in members:  # which grows as it is read
        members += [child for child in children[catalog.ids[member]] if child != line[-1]]
    return [
        Member(catalog.ids[k], catalog.identities[k].name, catalog.identities[k].parent_id, _status(catalog, k))
        for k in members
    ]


def breakup_of(catalog: Catalog, row: int, children: list[int]) -> Breakup:
    catalogued = int((catalog.tracks["status"][children] <= VALIDATED).sum())
    identity, time_s = catalog.identities[row], float(catalog.tracks["broke_up_s"][row])
    return Breakup(
        catalog.ids[row],
        identity.name,
        to_datetime(round(time_s, 1)) if time_s else None,
        identity.pieces or catalogued,
        catalogued,
        catalog.ids[row] in catalog.table(WatchTable).items,
        identity.pieces_interval,
        identity.collided_with,
    )


def breakups_of(catalog: Catalog) -> list[Breakup]:
    """The newest first."""
    rows = np.flatnonzero(catalog.tracks["broke_up_s"])
    children = children_of(catalog) if len(rows) else {}
    newest = rows[np.argsort(-catalog.tracks["broke_up_s"][rows])].tolist()
    return [breakup_of(catalog, row, children[catalog.ids[row]]) for row in newest]


def gabbard_points(catalog: Catalog, motion: Motion, row: int, children: list[int]) -> list[GabbardPoint]:
    """The parent's, and then its live pieces'."""
    rows = [row, *(child for child in children if catalog.tracks["status"][child] <= VALIDATED)]
    shapes = osculating_shapes(catalog, motion, np.array(rows))
    period_min = math.tau / 60 * np.sqrt((shapes[:, :2].mean(axis=1) + EARTH_RADIUS_KM) ** 3 / MU_KM3_S2)
    numbers = np.column_stack([period_min, shapes]).round(3).tolist()
    return [GabbardPoint(catalog.ids[k], _status(catalog, k), *own) for k, own in zip(rows, numbers, strict=True)]


def _status(catalog: Catalog, row: int) -> Status:
    return STATUSES[catalog.tracks["status"][row]]
