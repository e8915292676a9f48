"""What a sensor could observe next."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from .errors import InputError

Reason = Literal["routine", "unconfirmed entry", "doubtful identity", "suspected burn", "new track", "candidate"]


class Mount(Struct, frozen=True):
    """How a sensor takes one object at a time."""

    field_radius_deg: float | None = None  # by default 0.5 for a telescope, and 45 for a radar
    dwell_s: float = 60.0
    slew_deg_s: float = 2.0

    def __post_init__(self) -> None:
        for name, lowest, highest in (
            ("field_radius_deg", 0.001, 180),
            ("dwell_s", 5, 3600),
            ("slew_deg_s", 0.01, 1000),
        ):
            if (value := getattr(self, name)) is not None and not lowest <= value <= highest:
                raise InputError(f"{name} cannot be {value:g}. Give a number from {lowest} to {highest}.")


class Pass(Struct, gc=False):
    """A span in which a sensor can see an object, or one look of a plan. The pointing holds at `time`."""

    track_id: str  # of a candidate, "candidate-" and the id of its first arc
    start: datetime
    end: datetime
    priority: float
    reason: Reason
    name: str
    time: datetime
    ra_deg: float
    dec_deg: float
    ra_rate_deg_s: float
    dec_rate_deg_s: float
    az_deg: float
    el_deg: float
    range_km: float
    range_rate_km_s: float
    search_radius_deg: float  # three sigma, along the longer axis on the sky
    probability_in_field: float
    probability_detectable: float  # by its size and range, and the sensor's sensitivity
    magnitude: float | None  # if its brightness has been measured
