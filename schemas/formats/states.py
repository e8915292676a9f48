"""Catalog entries from states and covariances, in the frames that orbit files name."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ..commands import CatalogEntry
from ..errors import InputError, explain
from .equinoxes import OF_DATE, equinox_named, rotation_to_gcrf

LOCAL_FRAMES = {"RTN": "RTN", "RSW": "RTN", "RIC": "RTN", "UVW": "RTN", "QSW": "RTN", "TNW": "TNW"}
_FRAMES = {"GCRF": "GCRF", "ICRF": "GCRF", "EME2000": "EME2000", "J2000": "EME2000", "ITRF": "ITRF"}


class Identity(NamedTuple):
    track_id: str
    name: str = ""
    international_designator: str = ""


class LowerCovariance(NamedTuple):
    frame: str
    lower: Sequence[float]  # the 21 numbers of the lower triangle, row by row, in km and km/s

    @property
    def variances(self) -> list[float]:
        return [self.lower[row * (row + 3) // 2] for row in range(6)]

    def checked(self) -> "LowerCovariance":
        """Providers write zeros where they have none."""
        if min(self.variances) <= 0:
            raise InputError("the covariance has a variance that is not above zero. Correct it, or leave it out.")
        return self

    def matrix(self) -> list[list[float]]:
        return [[self.lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(6)] for i in range(6)]


def frame_named(name: str, *, local: bool = False) -> str:
    """With `local`, the axes of the orbit itself are allowed, as for a covariance."""
    plain = re.sub(r"^([IG][TC]RF)[-_ \d]*$|_INERTIAL$", r"\1", name.upper())
    frames = _FRAMES | {frame: frame for frame in OF_DATE} | (LOCAL_FRAMES if local else {})
    frame = frames.get(plain) or frames.get(equinox_named(plain) or "")
    if frame is None:
        raise InputError(f"the frame {name:.20} is not one that we use. Give one of {', '.join(frames)}.")
    return frame


def state_fields(
    numbers: Sequence[float], frame: str, covariance: LowerCovariance | None, frame_epoch: datetime | None
) -> dict[str, Any]:
    """Those of a StateVector but its epoch. Axes that are frozen at `frame_epoch` are turned to GCRF."""
    state: dict[str, Any] = {"frame": frame}
    if frame_epoch and frame in OF_DATE:
        numbers, state["frame"] = (_turn(frame, frame_epoch) @ numbers).tolist(), "GCRF"
    if covariance:
        matrix, axes = covariance.matrix(), covariance.frame
        if frame_epoch and axes in OF_DATE:
            turn = _turn(axes, frame_epoch)
            matrix, axes = (turn @ np.array(matrix) @ turn.T).tolist(), "GCRF"
        state |= {"covariance_km_km_s": matrix, "covariance_frame": axes}
    return state | {"position_km": numbers[:3], "velocity_km_s": numbers[3:]}


def catalog_entry(identity: Identity, kind: str, epoch: datetime, orbit: dict[str, Any]) -> CatalogEntry:
    """`kind` is elements or state."""
    if epoch.fold:
        raise InputError("the epoch is inside a leap second, which we do not use. Give the orbit a second later.")
    try:
        return msgspec.convert(
            {"type": "catalog_entry", **identity._asdict(), kind: {"epoch": epoch, **orbit}}, CatalogEntry
        )
    except msgspec.ValidationError as error:
        raise InputError(
            f"the orbit of {identity.track_id:.40} is impossible ({explain(error)}). Correct it."
        ) from None


def _turn(frame: str, epoch: datetime) -> Any:
    return np.kron(np.eye(2), rotation_to_gcrf(frame, epoch))
