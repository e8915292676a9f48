"""The sensors file: where each sensor is and how well it measures."""

from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from .errors import InputError
from .fields import Latitude, Longitude, NonNegative, Number, PerAxis, check_per_axis
from .frames import Frame, Sigma


class Bias(Struct, forbid_unknown_fields=True, frozen=True):
    """Measured minus true, keyed like `sigma`."""

    ra_deg: Number = 0.0
    dec_deg: Number = 0.0
    ra_rate_deg_s: Number = 0.0
    dec_rate_deg_s: Number = 0.0
    az_deg: Number = 0.0
    el_deg: Number = 0.0
    range_km: Number = 0.0
    range_rate_km_s: Number = 0.0
    position_km: PerAxis = 0.0
    velocity_km_s: PerAxis = 0.0
    magnitude: Number = 0.0
    rcs_m2: Number = 0.0
    time_s: Number = 0.0

    def __post_init__(self) -> None:
        check_per_axis(self.position_km, "position_km", lowest=-1e9)
        check_per_axis(self.velocity_km_s, "velocity_km_s", lowest=-1e9)


class SensorLimits(Struct, forbid_unknown_fields=True, frozen=True):
    """What a sensor can see, as [from, to]. Azimuth runs clockwise, through north if need be."""

    az_deg: tuple[Longitude, Longitude] = (0.0, 360.0)
    el_deg: tuple[Latitude, Latitude] = (0.0, 90.0)
    range_km: tuple[NonNegative, NonNegative] | None = None

    def __post_init__(self) -> None:
        for name, span in (("el_deg", self.el_deg), ("range_km", self.range_km)):
            if span is not None and span[0] >= span[1]:
                raise ValueError(f"{name} must be [lowest, highest]")


class Sensor(Struct, forbid_unknown_fields=True, frozen=True):
    """A radar or a telescope. One with no site is in orbit, and its frames say where."""

    kind: Literal["radar", "optical"]
    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    height_m: Annotated[float, Meta(ge=-500, le=50_000)] | None = None
    detection_probability: Annotated[float, Meta(gt=0, le=1)] = 0.9
    false_alarms_per_frame: NonNegative = 1.0
    sigma: Sigma = Sigma()
    bias: Bias = Bias()
    limits: SensorLimits = SensorLimits()
    time_sigma_s: NonNegative = 0.0
    site_sigma_m: NonNegative = 0.0
    calibrate: bool = True
    refraction: bool = False
    doppler_sign: Literal[1, -1] = 1
    tdm_range: Literal["auto", "one-way", "round-trip"] = "auto"
    tdm_doppler: Literal["auto", "one-way", "round-trip"] = "auto"
    angles: Literal["astrometric", "apparent", "of-date"] = "astrometric"
    limiting_magnitude: Number | None = None
    zero_point_magnitude: Annotated[float, Meta(ge=-10, le=50)] | None = None  # of one count a second in its images
    pixel_scale_arcsec: Annotated[float, Meta(gt=0, le=3600)] | None = None  # for its images that have no WCS

    def __post_init__(self) -> None:
        site = {"latitude_deg": self.latitude_deg, "longitude_deg": self.longitude_deg, "height_m": self.height_m}
        missing = [name for name, value in site.items() if value is None]
        if 0 < len(missing) < len(site):
            raise ValueError(f"the site lacks {' and '.join(missing)}")


Sensors = Mapping[str, Sensor]


def sensor_of(frame: Frame, sensors: Sensors) -> Sensor:
    """The sensor that made a frame, if we know where it was."""
    name = frame.sensor_id
    sensor = sensors.get(name)
    if sensor is None:
        raise unknown_sensor(name)
    if sensor.latitude_deg is None and frame.observer is None:
        raise InputError(
            f"sensor {name} has no site and the frame has no observer. Give [sensors.{name}] its latitude_deg, "
            "longitude_deg and height_m, or, for a sensor in orbit, give the frame an observer."
        )
    return sensor


def unknown_sensor(name: str) -> InputError:
    return InputError(
        f"sensor {name} is not in the sensors file. "
        f"Add [sensors.{name}] with its kind, latitude_deg, longitude_deg and height_m."
    )
