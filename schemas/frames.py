"""What a sensor reports: a frame of observations."""

import math
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from .fields import Latitude, Longitude, Name, NonNegative, Number, PerAxis, Positive, Vector, as_utc, check_per_axis

Elevation = Annotated[float, Meta(ge=-90, le=91)]  # noise carries a zenith pass just past 90


class Sigma(Struct, omit_defaults=True, forbid_unknown_fields=True, frozen=True):
    """One-sigma errors. Those of `ra_deg` and `ra_rate_deg_s` are arcs on the sky."""

    ra_deg: Positive | None = None
    dec_deg: Positive | None = None
    ra_rate_deg_s: Positive | None = None
    dec_rate_deg_s: Positive | None = None
    az_deg: Positive | None = None
    el_deg: Positive | None = None
    range_km: Positive | None = None
    range_rate_km_s: Positive | None = None
    position_km: PerAxis | None = None
    velocity_km_s: PerAxis | None = None
    magnitude: Positive | None = None
    rcs_m2: Positive | None = None
    time_s: NonNegative | None = None

    def __post_init__(self) -> None:
        check_per_axis(self.position_km, "position_km", lowest=1e-12)
        check_per_axis(self.velocity_km_s, "velocity_km_s", lowest=1e-12)


class Observation(Struct, omit_defaults=True, gc=False):
    """One detection. Observations that share a `tag` in a frame are one object's tracklet."""

    id: str = ""
    ra_deg: Longitude | None = None
    dec_deg: Latitude | None = None
    ra_rate_deg_s: Number | None = None
    dec_rate_deg_s: Number | None = None
    az_deg: Longitude | None = None
    el_deg: Elevation | None = None
    range_km: Positive | None = None
    range_rate_km_s: Number | None = None
    position_km: Vector | None = None
    velocity_km_s: Vector | None = None
    magnitude: Annotated[float, Meta(ge=-30, le=100)] | None = None
    rcs_m2: Positive | None = None
    time: datetime | None = None
    sigma: Sigma | None = None
    tag: str | None = None
    look_alikes: Annotated[int, Meta(ge=0, le=10**9)] = 0  # unreported things in the coverage that it may be one of
    two_way: bool = False  # range and range rate are half of a round trip's, up and down
    leap_second: bool = False  # it was made in one, a second after its `time` of 23:59:59.x

    def __post_init__(self) -> None:
        if self.time is not None:
            self.time = as_utc(self.time)
        if (self.ra_deg is None) != (self.dec_deg is None):
            raise ValueError("ra_deg and dec_deg come as a pair")
        if self.ra_deg is None and (self.ra_rate_deg_s is not None or self.dec_rate_deg_s is not None):
            raise ValueError("angular rates need ra_deg and dec_deg")
        if (
            self.range_km is None
            and self.ra_deg is None
            and self.az_deg is None
            and self.el_deg is None
            and self.range_rate_km_s is None
            and self.position_km is None
        ):
            raise ValueError("it has none of ra_deg, az_deg, el_deg, range_km, range_rate_km_s and position_km")


class Limits(Struct, tag_field="kind", tag="limits"):
    """The sensor looked everywhere within its `limits`."""


class Cone(Struct, tag_field="kind", tag="cone"):
    """The sensor looked at a circle on the sky, within its `limits`."""

    ra_deg: Longitude
    dec_deg: Latitude
    radius_deg: Annotated[float, Meta(gt=0, le=180)]


class Footprint(Struct, tag_field="kind", tag="footprint", omit_defaults=True):
    """The sensor took an image. Its corners are right ascension and declination, in order round its edge.

    The limits are those of a point source: its magnitude, and its counts in the image's own unit.
    """

    corners_deg: Annotated[list[tuple[Longitude, Latitude]], Meta(min_length=4, max_length=4)]
    exposure_s: NonNegative = 0.0  # an observation from outside it is of another image
    limiting_magnitude: Number | None = None
    limiting_counts: Annotated[float, Meta(ge=0, le=1e60)] | None = None

    def __post_init__(self) -> None:
        corners = self.directions()
        turns = [_volume(corners[k - 2], corners[k - 1], corners[k]) for k in range(4)]
        if not (min(turns) > 0 or max(turns) < 0):
            raise ValueError("corners_deg must go in order round a convex shape")

    def directions(self) -> list[tuple[float, float, float]]:
        angles = [(math.radians(ra), math.radians(dec)) for ra, dec in self.corners_deg]
        return [(math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)) for ra, dec in angles]


def _volume(a: Vector, b: Vector, c: Vector) -> float:
    return sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))


class Observer(Struct):
    """Where a sensor in orbit was at the frame's time, in GCRF."""

    position_km: Vector
    velocity_km_s: Vector

    def __post_init__(self) -> None:
        if math.hypot(*self.position_km) < 6300:
            raise ValueError("position_km is inside the Earth")
        if math.hypot(*self.velocity_km_s) > 100:
            raise ValueError("velocity_km_s is too fast to be in km/s")


class Frame(Struct, kw_only=True):
    """One look by one sensor. `(sensor_id, frame_id)` identifies it."""

    schema: Literal[1] = 1
    frame_id: Name
    sensor_id: Name
    time: datetime
    coverage: Limits | Cone | Footprint | None = None
    observer: Observer | None = None
    observations: list[Observation]

    def __post_init__(self) -> None:
        self.time = as_utc(self.time)
        for index, observation in enumerate(self.observations):
            if not observation.id:
                observation.id = f"{self.sensor_id}:{self.frame_id}:{index}"
