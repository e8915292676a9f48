"""What an operator or another provider tells the catalog."""

import math
from datetime import datetime, timedelta
from typing import Annotated, Literal

from msgspec import Meta, Struct

from .fields import Longitude, Name, NonNegative, Number, Positive, Vector, as_utc

Row = tuple[Number, Number, Number, Number, Number, Number]
Covariance = tuple[Row, Row, Row, Row, Row, Row]
AreaToMass = Annotated[NonNegative, Meta(description="Coefficient times area over mass")]
ReferenceFrame = Literal["GCRF", "EME2000", "ITRF", "TEME", "TOD", "MOD"]
CovarianceFrame = Literal[ReferenceFrame, "RTN", "TNW"]
Speed = Annotated[float, Meta(ge=-1000, le=1000)]
LONGEST_ALERT = timedelta(days=7)


class MeanElements(Struct):
    """SGP4 mean elements, as a TLE or an OMM holds them."""

    epoch: datetime
    mean_motion_rev_day: Annotated[float, Meta(gt=0, le=20)]
    eccentricity: Annotated[float, Meta(ge=0, lt=1)]
    inclination_deg: Annotated[float, Meta(ge=0, le=180)]
    raan_deg: Longitude
    argument_of_perigee_deg: Longitude
    mean_anomaly_deg: Longitude
    bstar_per_earth_radius: Number = 0.0

    def __post_init__(self) -> None:
        self.epoch = as_utc(self.epoch)


class StateVector(Struct, omit_defaults=True):
    """The covariance is over x, y, z, vx, vy, vz, in the state's frame unless it has its own."""

    epoch: datetime
    position_km: Vector
    velocity_km_s: Vector
    covariance_km_km_s: Covariance | None = None
    drag_m2_kg: AreaToMass | None = None
    radiation_m2_kg: AreaToMass | None = None
    frame: ReferenceFrame = "GCRF"
    covariance_frame: CovarianceFrame | None = None

    def __post_init__(self) -> None:
        self.epoch = as_utc(self.epoch)
        if math.hypot(*self.position_km) < 6350:
            raise ValueError("position_km is inside the Earth")


class CatalogEntry(Struct, kw_only=True, tag_field="type", tag="catalog_entry"):
    """Add an object, or refresh its orbit. Mean elements follow SGP4; a state is integrated numerically."""

    schema: Literal[1] = 1
    track_id: Name
    name: Annotated[str, Meta(max_length=512)] = ""
    elements: MeanElements | None = None
    state: StateVector | None = None
    international_designator: Annotated[str, Meta(max_length=16, description="Such as 1998-067A")] = ""
    rcs_m2: Positive | None = None  # its usual radar cross-section, as a prior for who can see it
    force: bool = False  # replace the orbit whatever its epoch, and however well the track is observed

    def __post_init__(self) -> None:
        self.track_id = unpadded(self.track_id)
        if (self.elements is None) == (self.state is None):
            raise ValueError("a catalog entry has either elements or a state")


class Deletion(Struct, kw_only=True, tag_field="type", tag="deletion"):
    """Delete a track by order. Observations do not restore it until a newer entry is loaded."""

    schema: Literal[1] = 1
    track_id: Name
    reason: Annotated[str, Meta(max_length=512)] = ""
    time: datetime | None = None

    def __post_init__(self) -> None:
        self.track_id = unpadded(self.track_id)
        if self.time is not None:
            self.time = as_utc(self.time)


class SpawnAlert(Struct, kw_only=True, tag_field="type", tag="spawn_alert"):
    """Watch for pieces of a track that leave it between two times.

    An explosion follows the NASA break-up model, as does a collision with the track that `collides_with` names.
    A deployment's pieces leave at `delta_v_m_s`, in the parent's NTW axes (normal in the plane, along the velocity,
    across the plane), give or take `sigma_m_s` on each axis.
    """

    schema: Literal[1] = 1
    track_id: Name
    start: datetime
    end: datetime
    model: Literal["explosion", "deployment", "collision"] = "explosion"
    expected_count: Annotated[float, Meta(gt=0, le=10_000)] = 20.0
    delta_v_m_s: tuple[Speed, Speed, Speed] = (0.0, 0.0, 0.0)
    sigma_m_s: Annotated[float, Meta(ge=0.001, le=1000)] = 1.0
    collides_with: Name | None = None

    def __post_init__(self) -> None:
        self.track_id, self.start, self.end = unpadded(self.track_id), as_utc(self.start), as_utc(self.end)
        if not timedelta(0) <= self.end - self.start <= LONGEST_ALERT:
            raise ValueError(f"end must be no earlier than start, and at most {LONGEST_ALERT.days} days later")
        self.collides_with = self.collides_with and unpadded(self.collides_with)
        if (self.model == "collision") != bool(self.collides_with) or self.collides_with == self.track_id:
            raise ValueError('model "collision" and collides_with go together, and the two tracks must differ')


Command = CatalogEntry | Deletion | SpawnAlert


def unpadded(track_id: str) -> str:
    return str(int(track_id)) if track_id.isdecimal() else track_id
