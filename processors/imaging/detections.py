"""From pixels to the sky: detections as rows for a person, and as observations for the tracker."""

import math
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from ...schemas import Detected, Observation, Sensor, Sigma
from ...schemas.formats.fits_header import number_in
from ..kernels.arrays import Array
from .calibration.plate import Plate, angles_deg, east_and_north, plate_of
from .camera import wcs_sigma_rad
from .fitting import SourceFit, point_at
from .lines import axes_of
from .records import REGION, StarField
from .reduction import ReducedImage

_RATE_ERROR = 2e-3  # of a rate: a shutter's, and the arc's curvature
_LEAST_ERROR_PX = 0.05
_MIDDLE, _SPAN = np.kron([[0.5, 0.5]], np.eye(2)), np.kron([[-1.0, 1.0]], np.eye(2))  # of the ends


@dataclass(eq=False)
class Detection:
    source: SourceFit
    moving: bool = True  # or else it may be a star
    look_alikes: int = 0  # the stars that could have passed for it
    false_alarm_probability: float | None = None  # of the primed search that found it
    images: int = 1
    primed_by: list[str] = field(default_factory=list)
    orientations: set[tuple[bool, int]] = field(
        default_factory=set
    )  # whether it ran backward, and which drift is right

    @property
    def tracked(self) -> bool:
        """Whether it fits a track, and not only an admissible region."""
        return any(not name.startswith(REGION) for name in self.primed_by)

    def attribute(self, name: str, backward: bool, drift: int) -> None:
        self.primed_by += [name] * (name not in self.primed_by)
        self.orientations.add((backward, drift))


def observations_of(detection: Detection, reduced: ReducedImage, sensor: Sensor | None) -> list[Observation]:
    """One; or two with opposite rates, for a streak whose direction nothing has told."""
    source, exposure, plate, drifts_px = detection.source, reduced.exposure, reduced.plate, reduced.drifts_px
    if plate is None:
        return []
    orientations = sorted(detection.orientations) or [
        (way, drift) for way in (False, True) for drift in range(len(drifts_px))
    ]
    turned = [(source.reversed() if backward else source, drifts_px[drift]) for backward, drift in orientations]
    if sum(source.cut) == 1 == len(turned) and exposure.time is not None:
        # The one end that is in the image was made as the shutter opened or closed.
        (streak, drift_px), end = turned[0], turned[0][0].cut.index(False)
        own = slice(2 * end, 2 * end + 2)
        found = _position_observation(
            plate, sensor, streak.ends_px[end] - (end - 0.5) * drift_px, streak.covariance_px2[own, own]
        )
        return [replace(found, time=exposure.time + timedelta(seconds=(end - 0.5) * exposure.length_s))]

    found = _position_observation(plate, sensor, _mid_exposure_px(source, plate), *_middle_errors(detection, reduced))
    found.look_alikes = detection.look_alikes
    if any(source.cut):
        return [found]
    found.magnitude = magnitude_of(_counts(source, reduced), reduced, sensor)
    if source.length_px and exposure.length_s and len(turned) <= 2:
        return [_with_rates(found, plate, exposure.length_s, *orientation) for orientation in turned]
    return [found]


def _mid_exposure_px(source: SourceFit, plate: Plate) -> Array:
    """A lens that bows a trail also stretches it unevenly, so the place half way along is found on the sky."""
    if not source.bow_px:
        return source.middle_px
    half_way_px = plate.pixels(plate.directions(source.ends_px).mean(axis=0, keepdims=True))
    return source.line.points_px(source.line.coordinates_px(half_way_px)[0])[0]


def _middle_errors(detection: Detection, reduced: ReducedImage) -> tuple[Array, float]:
    """In pixels and seconds. An error along a streak is one of time, and said so it spoils nothing across it.

    Only a track's filter gains by that: the pool would widen all its errors to match.
    """
    source, exposure_s = detection.source, reduced.exposure.length_s
    covariance_px2 = _MIDDLE @ source.covariance_px2 @ _MIDDLE.T
    if any(source.cut):
        return covariance_px2, exposure_s / math.sqrt(12)
    if not detection.tracked or source.length_px < 3 * source.width_px or reduced.drifts_px.any():
        return covariance_px2, 0.0
    along_px2, across_px2 = np.diag(axes_of(source.ends_px) @ covariance_px2 @ axes_of(source.ends_px).T)
    return across_px2 * np.eye(2), math.sqrt(max(along_px2 - across_px2, 0.0)) * exposure_s / source.length_px


def _counts(source: SourceFit, reduced: ReducedImage) -> float:
    return source.flux * reduced.image.counts_per_sigma(source.middle_px)


def magnitude_of(counts: float, reduced: ReducedImage, sensor: Sensor | None) -> float | None:
    zero_point = sensor.zero_point_magnitude if sensor else None
    zero_point = number_in(reduced.exposure.header, "MAGZPT") if zero_point is None else zero_point
    if zero_point is None or not (counts > 0 and reduced.exposure.length_s > 0):
        return None
    return round(min(max(zero_point - 2.5 * math.log10(counts / reduced.exposure.length_s), -30.0), 100.0), 2)


def row_of(detection: Detection, reduced: ReducedImage, observations: list[Observation]) -> Detected:
    return _row(detection, reduced.exposure.id, _counts(detection.source, reduced), observations)


def earlier_point_row(field: StarField, point: Array, sensor: Sensor) -> Detected:
    """Of a point in an earlier image, of which only its place and SNR were kept."""
    x, y, snr, _ = point.tolist()
    source = point_at(np.array([x, y]), snr, 0.0, field.psf_px)
    plate = plate_of(field.grid, field.wcs_sigma_rad)
    found = _position_observation(plate, sensor, source.middle_px, source.covariance_px2[:2, :2])
    return _row(Detection(source), field.image_id, snr * field.counts_per_snr, [replace(found, time=field.time)])


def _row(detection: Detection, image_id: str, counts: float, observations: list[Observation]) -> Detected:
    """A streak's ends are in the order of its first observation's rates."""
    source = detection.source.reversed() if min(detection.orientations, default=(0,))[0] else detection.source
    turn = axes_of(source.ends_px) @ _MIDDLE
    along_px, across_px = np.sqrt(np.diag(turn @ source.covariance_px2 @ turn.T)).round(3).tolist()
    x0, y0, x1, y1 = source.ends_px.round(2).ravel().tolist()
    return Detected(
        image_id=image_id,
        kind="streak" if source.length_px > 3 * source.width_px else "point",
        x0=x0,
        y0=y0,
        x1=x1,
        y1=y1,
        snr=round(source.snr, 1),
        width_px=round(source.width_px, 2),
        counts=float(f"{counts:.5g}"),
        sigma_along_px=along_px,
        sigma_across_px=across_px,
        covariance_px2=source.covariance_px2.round(6).tolist(),
        cut=any(source.cut),
        moving=detection.moving,
        search="blind" if detection.false_alarm_probability is None else "primed",
        false_alarm_probability=detection.false_alarm_probability,
        images=detection.images,
        primed_by=detection.primed_by,
        observations=observations,
    )


def _to_sky(plate: Plate, xy_px: Array) -> tuple[Array, Array]:
    """A pixel's direction, and the radians east and north for a step in x and y."""
    here, *stepped = plate.directions(xy_px + np.array([[0, 0], [1, 0], [0, 1]]))
    return here, east_and_north(here) @ (np.array(stepped) - here).T


def _sigmas(slopes: Array, covariance_px2: Array) -> Array:
    """An observation's errors are independent, so these are widened until they hold the tilted ellipse."""
    return np.sqrt(np.abs(slopes @ (covariance_px2 + _LEAST_ERROR_PX**2 * np.eye(2)) @ slopes.T).sum(axis=1))


def _position_observation(
    plate: Plate, sensor: Sensor | None, xy_px: Array, covariance_px2: Array, sigma_s: float = 0.0
) -> Observation:
    direction, slopes = _to_sky(plate, xy_px)
    east_deg, north_deg = np.degrees(np.hypot(_sigmas(slopes, covariance_px2), wcs_sigma_rad(sensor, plate))).tolist()
    ra_deg, dec_deg = angles_deg(direction)
    time_s = math.hypot(sigma_s, (sensor.sigma.time_s or 0.0) if sensor else 0.0) or None
    return Observation(ra_deg=ra_deg, dec_deg=dec_deg, sigma=Sigma(ra_deg=east_deg, dec_deg=north_deg, time_s=time_s))


def _with_rates(
    middle: Observation, plate: Plate, exposure_s: float, streak: SourceFit, drift_px: Array
) -> Observation:
    direction, slopes = _to_sky(plate, streak.middle_px)
    start, stop = plate.directions(streak.ends_px - np.outer([-0.5, 0.5], drift_px))
    rates = east_and_north(direction) @ (stop - start) * 2 / np.linalg.norm(start + stop) / exposure_s
    sigmas = _sigmas(slopes, _SPAN @ streak.covariance_px2 @ _SPAN.T) / exposure_s
    east_sigma, north_sigma = np.degrees(np.hypot(sigmas, _RATE_ERROR * np.hypot(*rates))).tolist()
    east, north = np.degrees(rates).tolist()
    return replace(
        middle,
        ra_rate_deg_s=east / max(math.hypot(*direction[:2]), 1e-6),
        dec_rate_deg_s=north,
        sigma=replace(middle.sigma or Sigma(), ra_rate_deg_s=east_sigma, dec_rate_deg_s=north_sigma),
    )
