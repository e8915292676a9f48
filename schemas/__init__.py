"""Messages and settings. The names below are Skyledger's public Python surface."""

from .commands import CatalogEntry, Deletion, MeanElements, SpawnAlert, StateVector
from .corrections import Detachment, Merge, Republish, Retry, Unmerge, Withdrawal
from .errors import InputError
from .frames import Cone, Footprint, Frame, Limits, Observation, Observer, Sigma
from .images import Detected, Image, ImageReference, ImageResult
from .outputs import (
    Association,
    Claim,
    Event,
    Evidence,
    FrameResult,
    Look,
    Pointing,
    PredictedState,
    Reject,
    SensorEstimate,
    TrackState,
    Transfer,
)
from .sensors import Bias, Sensor, SensorLimits
from .settings import Settings
from .tasking import Mount, Pass

__all__ = [
    "Association",
    "Bias",
    "CatalogEntry",
    "Claim",
    "Cone",
    "Deletion",
    "Detachment",
    "Detected",
    "Event",
    "Evidence",
    "Footprint",
    "Frame",
    "FrameResult",
    "Image",
    "ImageReference",
    "ImageResult",
    "InputError",
    "Limits",
    "Look",
    "MeanElements",
    "Merge",
    "Mount",
    "Observation",
    "Observer",
    "Pass",
    "Pointing",
    "PredictedState",
    "Reject",
    "Republish",
    "Retry",
    "Sensor",
    "SensorEstimate",
    "SensorLimits",
    "Settings",
    "Sigma",
    "SpawnAlert",
    "StateVector",
    "TrackState",
    "Transfer",
    "Unmerge",
    "Withdrawal",
]
