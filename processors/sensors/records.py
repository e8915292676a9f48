"""What the tracker learns of each sensor, and of each sensor's view of a track."""

import zlib

import numpy as np
from msgspec import Struct, field

# One sensor's detections of one track, pass by pass.
PASS_LOG = np.dtype(
    [
        ("time_s", "<f8"),
        ("sensor", "<u4"),  # a hash of its name; 0 is a free slot
        ("seen_passes", "<f4"),
        ("blind_passes", "<f4"),
        ("exposure", "<f4"),  # this pass: the best chance that the object was in view,
        ("chance", "<f4"),  # the chance of a detection so far if the sensor can see it at all,
        ("seen", "<u4"),  # and whether there was one
        ("nearest_km", "<f4"),
    ]
)
PASS_LOG_SLOTS = 12


class Trial(Struct, array_like=True):
    """How one cause of a misfit has fared."""

    log_odds: float = 0.0
    passes: int = 0
    fitted: int = 0
    tracks: list[int] = []  # the keys of those that it last fitted,
    delays_s: list[float] = []  # and how late they still were


class Diagnosis(Struct, array_like=True):
    """Of a sensor as it is described. It starts afresh when that changes."""

    description: int = 0  # a hash
    passes: int = 0
    failures: int = 0  # in a row
    trials: dict[str, Trial] = {}
    fitted: int = 0  # of its passes
    misfits: int = 0  # of its frames


class SensorRecord(Struct):
    """What the tracker has learned of a sensor: mostly fading sums."""

    version: int = 0
    unexplained: float = 0.0
    frames: float = 0.0
    recently_seen: float = 0.0
    recently_expected: float = 0.0
    healthy: bool = True
    last_frame_s: float = 0.0
    log_sensitivity_likelihood: bytes = b""
    groups_seen: dict[int, float] = {}  # passes, in frames with no coverage
    sighted: float = 0.0  # tracklets in those frames,
    sighted_unexplained: float = 0.0  # and how many were no track's
    problem: str | None = None  # a blunder in its description or its clock, and the fix
    clock_offset_s: float = 0.0  # so large that the catalog's entries show it
    first_look_delays: list[tuple[float, float]] = []  # on element sets, the newest: seconds, and their sigma
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    density_bin: int = 0  # the last of its `density_sums`
    density_sums: bytes = b""
    jumped_from_s: float | None = None  # the catalog's time, if its last frame was far ahead of that


def sensor_code(sensor_id: str) -> int:
    return zlib.crc32(sensor_id.encode()) or 1
