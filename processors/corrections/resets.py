"""What a correction leaves behind: a wider or an older orbit, and an event."""

import math

import numpy as np
from msgspec.structs import replace

from ...schemas import Event
from ...schemas.outputs import CorrectionKind
from ..astro.elements import DRAG
from ..astro.timescales import to_datetime
from ..catalog.entries import reset_to_entries
from ..catalog.events import Cause
from ..catalog.tables import Catalog
from ..dynamics.priors import TLE_PRIOR, tle_covariances
from ..kernels.arrays import Array
from ..kernels.linalg import roots_of, squares

_WIDEST = int(TLE_PRIOR[:, 2].argmax())


def cause_of(catalog: Catalog, reason: str) -> Cause:
    """A command has no time of its own, so it takes the catalog's."""
    return Cause(to_datetime(catalog.newest_frame_s() or float(catalog.orbits["epoch_s"].max())), reason=reason)


def labelled(events: list[Event], kind: CorrectionKind) -> list[Event]:
    return [replace(event, correction=kind) for event in events]


def doubt_of(elements: Array) -> Array:
    """The covariance of elements that wrong observations may have moved: that of the poorest element sets."""
    return tle_covariances(np.array([elements]), np.zeros(1))[0, _WIDEST, :DRAG, :DRAG]


def start_afresh(catalog: Catalog, row: int) -> None:
    """From its element set; or, if it has none, from the orbit that it has, taken as a rough one."""
    rows, track = np.array([row]), catalog.tracks[row]
    if track["entry"][0] > 0:
        reset_to_entries(catalog, rows)
    else:
        orbits, mixtures = catalog.orbits[rows], catalog.mixtures(rows)
        covariance = squares(mixtures.root)
        covariance[:, :DRAG, :DRAG] += doubt_of(orbits["reference_elements"][0])
        catalog.replace_orbits(rows, orbits, mixtures._replace(root=roots_of(covariance)))
    track["host"] = track["shared_returns"] = track["log_miss_probability"] = 0


def forget_detections(catalog: Catalog, row: int) -> None:
    track = catalog.tracks[row]
    track["detections"] = track["attributes"] = track["log_size_likelihood"] = track["maneuvered_s"] = 0
    track["last_seen_s"] = -math.inf
