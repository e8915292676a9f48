"""What Skyledger publishes."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

Status = Literal["tentative", "validated", "deleted", "merged"]
EventType = Literal["created", "validated", "deleted", "restored", "merged", "maneuvered", "spawned", "breakup"]
CorrectionKind = Literal["entry", "merge", "unmerge", "detachment", "withdrawal"]


class Evidence(Struct):
    """Why an event happened: the track's record so far, and the input that tipped it."""

    log_likelihood_ratio: float
    detections: int
    misses: int
    sensor_id: str | None = None
    frame_id: str | None = None
    reason: str | None = None


class Event(Struct, kw_only=True):
    """A change in a track's life. `sequence` counts a track's events from 1 with no gaps."""

    schema: int = 1
    event_id: str
    type: EventType
    track_id: str
    sequence: int
    time: datetime
    probability_valid: float
    evidence: Evidence
    merged_into: str | None = None
    delta_v_m_s: float | None = None  # of a maneuver
    parent_id: str | None = None  # of a spawned track,
    label: str | None = None  # and its descent
    pieces: int | None = None  # of a break-up: the whole cloud, as estimated when it was found
    maneuver_time: datetime | None = None  # where the observations date it
    thrust_m_s2: float | None = None  # of a maneuver that is a spell of thrust, along the track
    reentry_time: datetime | None = None  # of a track that is deleted for that
    correction: CorrectionKind | None = None  # that led to it. Its type may then only restate the track's status.
    pieces_interval: tuple[int, int] | None = None  # 90%
    collided_with: str | None = None  # of a break-up that is a collision: the other parent


class TrackState(Struct, kw_only=True, gc=False):
    """A track at its own epoch, in GCRF. The covariance is over x, y, z, vx, vy, vz."""

    schema: int = 1
    track_id: str
    version: int
    name: str
    status: Status
    probability_valid: float
    parent_id: str | None
    label: str | None = None  # of a spawned track: its descent
    merged_into: str | None = None
    model: str
    epoch: datetime
    position_km: list[float]
    velocity_km_s: list[float]
    covariance_km_km_s: list[list[float]]
    perigee_km: float
    apogee_km: float
    inclination_deg: float
    components: int
    detections: int
    misses: int
    last_seen: datetime | None
    international_designator: str = ""
    drag_m2_kg: float | None = None  # coefficient times area over mass. These three are of an integrated track.
    radiation_m2_kg: float | None = None
    thrust_m_s2: float | None = None  # along the track
    reentry_time: datetime | None = None  # predicted, if within 30 days of the epoch
    orbit_problem: str | None = None
    pieces: int | None = None  # of a parent: its latest cloud, with what has not been in view
    pieces_interval: tuple[int, int] | None = None  # 90%
    collided_with: str | None = None
    parent_problem: str | None = None  # why one of a cloud has no parent


class Pointing(Struct):
    """What a sensor with no bias would measure. The sigmas are across its line of sight, and along it."""

    ra_deg: float
    dec_deg: float
    ra_rate_deg_s: float
    dec_rate_deg_s: float
    az_deg: float
    el_deg: float
    range_km: float
    range_rate_km_s: float
    angle_sigma_deg: float
    range_sigma_km: float
    sunlit: bool


class PredictedState(Struct, gc=False):
    """A track at a time, in GCRF, if it does not maneuver. The covariance is over x, y, z, vx, vy, vz."""

    track_id: str
    time: datetime
    position_km: list[float]
    velocity_km_s: list[float]
    covariance_km_km_s: list[list[float]]
    maneuver_probability: float  # between its epoch and then, at the rates of a whole catalog
    pointing: Pointing | None = None


class SensorEstimate(Struct):
    """What the data says of one quantity of a sensor. `bias` is the whole of measured minus true."""

    sensor_id: str
    quantity: str  # keyed like the sensors file's `bias`
    bias: float
    bias_sigma: float
    noise_sigma: float | None
    observations: int  # that it rests on
    note: str = ""


class Look(Struct):
    """A detection or a miss in a track's history. Residuals are against the prediction, before the update."""

    time: datetime
    sensor_id: str
    seen: bool
    probability: float
    probability_valid: float
    angle_residual_deg: float | None
    range_residual_km: float | None


class Association(Struct, gc=False):
    """Where one observation went. `probability` is that of the outcome stated, uncorrelated included.

    `alternatives` holds the other tracks with a probability of 0.01 or more.
    """

    observation_id: str
    track_id: str | None
    probability: float
    alternatives: dict[str, float] | None = None
    reason: str | None = None  # what is wrong with one that is uncorrelated


class Claim(Struct):
    """Observations of an earlier frame that have since been linked into a track."""

    track_id: str
    sensor_id: str
    frame_id: str
    observation_ids: list[str]
    probability: float


class Transfer(Struct):
    """What was given to one track, in frames `since` a time or in all, belongs to another, or to none."""

    from_track_id: str
    to_track_id: str | None
    probability: float
    since: datetime | None = None


class FrameResult(Struct, kw_only=True):
    """The outcome of one frame. `missed` lists the tracks that should have been seen and were not.

    To revise what earlier results said, take these associations, then the claims, then the transfers all at once.
    """

    schema: int = 1
    sensor_id: str
    frame_id: str
    time: datetime
    associations: list[Association]
    missed: list[str]
    sensor_healthy: bool
    claims: list[Claim] = []
    transfers: list[Transfer] = []
    sensor_problem: str | None = None  # why the frame moved nothing, and the fix
    part: int = 1  # a result that is too large for its topic comes in parts, whose lists are to be joined
    parts: int = 1


class Reject(Struct, kw_only=True):
    """Input that could not be used. From Kafka, it has the message's place and the start of its text."""

    schema: int = 1
    scope: Literal["message", "observation"] = "message"
    reason: str
    source: str
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    sensor_id: str | None = None
    excerpt: str | None = None

    def __str__(self) -> str:
        return f"{self.source}: {self.reason}"
