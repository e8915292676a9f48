"""What the tracker learns of each sensor, and of each sensor's view of a track."""

import zlib

import numpy as np
from msgspec import Struct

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
    ]
)
PASS_LOG_SLOTS = 12


class SensorRecord(Struct):
    """What the tracker has learned of a sensor: fading sums, each pair a ratio."""

    version: int = 0
    unexplained: float = 0.0
    frames: float = 0.0
    first_looks_seen: float = 0.0
    first_looks_expected: float = 0.0
    recently_seen: float = 0.0
    recently_expected: float = 0.0
    healthy: bool = True
    last_frame_s: float = 0.0
    density_bin: int = 0  # the last of its `density_sums`
    density_sums: bytes = b""


def sensor_code(sensor_id: str) -> int:
    return zlib.crc32(sensor_id.encode()) or 1
