"""Records of format 1 as format 2, whose states have radiation and thrust, and whose tracks keep their observations.

The layouts here are frozen copies, so that a later change to the catalog's own does not change this step.
"""

import math
import zlib
from functools import cache
from typing import Any

import msgspec
import numpy as np

from ...processors.dynamics.atmosphere import decay_units
from ...processors.dynamics.lifetime import reentry_times
from ...processors.dynamics.numerical_model import NumericalModel
from ...processors.kernels.arrays import Array, Index, Records, owners_of
from ...schemas.settings import OrbitSettings

_TRACK_BYTES, _PASSES_AND_HISTORY_BYTES, _ADDED_TRACK_BYTES = 248, 12 * 32 + 24 * 28, 88
_DETECTIONS = slice(40, 48)
_OLD_ORBIT = np.dtype(
    [
        ("model", "<i8"),
        ("epoch_s", "<f8"),
        ("reference", "<f8", 7),
        ("reference_elements", "<f8", 6),
        ("reference_epoch_s", "<f8"),
        ("reference_decay_rad_s2", "<f8"),
        ("radiation_m2_kg", "<f8"),
        ("acceleration_noise", "<f8"),
    ]
)
_NEW_ORBIT = np.dtype(
    [
        ("model", "<i8"),
        ("epoch_s", "<f8"),
        ("reference", "<f8", 9),
        ("reference_epoch_s", "<f8"),
        ("reference_elements", "<f8", 6),
        ("reference_decay_rad_s2", "<f8"),
        ("decay_per_drag", "<f8"),
        ("reentry_s", "<f8"),
        ("log_noise_scale", "<f4"),
        ("problem", "<i4"),
        ("bias_sigma", "<f8", 5),
    ]
)
_NUMERICAL, _DRAG, _RADIATION, _THRUST = 1, 6, 7, 8


def to_format_2(key: str, record: bytes) -> bytes:
    if key.startswith("t:"):
        return _track(record)
    if key.startswith(("w:", "i:")):
        content = msgspec.msgpack.decode(record[8:])
        (_watch if key.startswith("w:") else _image_record)(content)
        return record[:8] + msgspec.msgpack.encode(content)
    return record


def _track(record: bytes) -> bytes:
    orbit, middle = np.frombuffer(record, _OLD_ORBIT, 1, _TRACK_BYTES), _TRACK_BYTES + _OLD_ORBIT.itemsize
    end = middle + _PASSES_AND_HISTORY_BYTES
    count = int.from_bytes(record[end : end + 8], "little")
    components, root = np.frombuffer(record, "<f8", 36 * count, end + 8).reshape(count, 36), np.zeros((count, 7, 7))
    root[:, *np.tril_indices(7)] = components[:, 8:]
    orbit, mean, root = _gaussians(orbit, np.array([0, count]), components[:, 1:8], root, any(record[_DETECTIONS]))
    body = np.column_stack([components[:, 0], mean, root[:, *np.tril_indices(9)]])
    head = record[:_TRACK_BYTES] + bytes(_ADDED_TRACK_BYTES) + orbit.tobytes()
    head += b"".join(record[at : at + 32] + bytes(4) for at in range(middle, middle + 12 * 32, 32))
    head += record[middle + 12 * 32 : end + 8]
    return head + body.tobytes() + record[end + 8 + components.nbytes :]


def _watch(watch: list[Any]) -> None:
    _, orbits, mixtures, *_ = pieces = watch[5]
    watch[3] = None  # the pieces not yet detected, which a census now keeps. It is drawn at the next scan.
    offsets, _, mean, root = map(_array, mixtures)
    pieces[1], mixtures[2], mixtures[3] = map(_packed, _gaussians(_array(orbits), offsets, mean, root, True))


def _image_record(record: list[Any]) -> None:
    """A cloud's particles are drawn again from its prior for each image, so that keeps its seed and its size."""
    if record[1][0] != "particles" or not len(old := _array((prior := record[1][1])[1]).copy()):
        return
    mean, root, numerical = _array(prior[4]), _array(prior[5]), old["model"][0] == _NUMERICAL
    prior[0] = f"{float(old['epoch_s'][0])} {float(old['epoch_s' if numerical else 'reference_epoch_s'][0])}"
    prior.append(zlib.crc32(mean.tobytes()))
    old["epoch_s"] = prior[2] if numerical else old["epoch_s"]
    orbit, mean, root = _gaussians(old, np.array([0, len(mean)]), mean, root, True)
    prior[1], prior[4], prior[5] = _packed(orbit), _packed(mean[:, :7]), _packed(root[:, :7, :7])


def _gaussians(old: Records, offsets: Index, mean: Array, root: Array, observed: bool) -> tuple[Records, Array, Array]:
    """An integrated state was its osculating elements, and becomes a correction to a reference orbit through them."""
    orbits, owner = np.zeros(len(old), _NEW_ORBIT), owners_of(offsets.copy())
    for name in ("model", "epoch_s", "reference_elements", "reference_epoch_s", "reference_decay_rad_s2"):
        orbits[name] = old[name]
    orbits["reference"][:, :7] = old["reference"]
    mean, root = np.pad(mean, ((0, 0), (0, 2))), np.pad(root, ((0, 0), (0, 2), (0, 2)))
    root[:, _RADIATION, _RADIATION] = root[:, _THRUST, _THRUST] = 1e-35
    for track in np.flatnonzero(old["model"] == _NUMERICAL).tolist():
        own, epoch_s = owner == track, old["epoch_s"][track : track + 1].copy()
        elements = mean[own][:1, :6].copy()
        # A drag area that was measured in the old atmosphere must give the same decay in the new.
        per_drag = _model().orbits_through(elements, np.zeros((1, 3)), epoch_s)["decay_per_drag"][0]
        ratio = np.clip(decay_units(elements)[0] / per_drag, 0.1, 10.0) if observed and per_drag > 0 else 1.0
        mean[own, _DRAG], root[own, _DRAG] = ratio * mean[own, _DRAG], ratio * root[own, _DRAG]
        mean[own, _RADIATION] = old["radiation_m2_kg"][track]
        root[own, _RADIATION, _RADIATION], root[own, _THRUST, _THRUST] = old["radiation_m2_kg"][track] / 2 + 1e-6, 1e-13
        fresh = _model().orbits_through(elements, mean[own][:1, _DRAG:], epoch_s)
        for name in _NEW_ORBIT.names or ():
            orbits[name][track] = fresh[name][0]
        mean[own, :6] -= elements
        mean[own, 5] = (mean[own, 5] + math.pi) % math.tau - math.pi
    orbits["reentry_s"] = reentry_times(orbits)
    return orbits, mean, root


@cache
def _model() -> NumericalModel:
    return NumericalModel(OrbitSettings())


def _array(packed: list[Any]) -> Records:
    shape, dtype, data = packed
    return np.frombuffer(data, _OLD_ORBIT if dtype == "orbit" else dtype).reshape(shape)


def _packed(array: Records) -> list[Any]:
    return [array.shape, "orbit" if array.dtype.names else array.dtype.str, array.tobytes()]
