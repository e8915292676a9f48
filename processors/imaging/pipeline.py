"""An image becomes a frame: its footprint first, then what the blind and primed searches find in it."""

from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from ...schemas import Detected, Footprint, Frame, ImageResult, InputError, Observer, Sensor
from ...schemas.formats.fits_header import site_of
from ...schemas.settings import ImageSettings
from ..astro.timescales import to_seconds
from ..catalog.outcomes import Outcome
from ..initiation.pool import Pool
from ..sensors.measurement import observer_table
from . import storage
from .blind.persistence import is_fixed
from .blind.points import (
    MOVING,
    UNCLASSIFIED,
    PointSources,
    centroids_px,
    classify_earlier_points,
    classify_points,
    fit_peaks,
    star_field,
)
from .calibration.plate import angles_deg
from .calibration.stars import SNR, X, Y
from .camera import Camera, camera_of
from .context import SearchContext
from .cutouts import keep_cut_outs
from .detections import Detection, earlier_point_row, magnitude_of, observations_of, row_of
from .matched_filter.handover import link_to_regions, updated_prior
from .matched_filter.particles import initial_particles
from .matched_filter.primed import PrimedSearch
from .matched_filter.priors import pool_priors, track_priors
from .records import DeferredMiss, ImageRecordTable, OrbitPrior, Particles
from .reduction import ReducedImage

_MOST_POINTS, _MOST_DEFERRED_MISSES = 200, 10_000
_MOST_BAD = 0.5  # of an image's pixels, for a miss in it to count


class SearchResult(NamedTuple):
    frame: Frame
    detections: list[Detected]
    undecided: list[str]  # the tracks whose evidence is still adding up, and which are charged no miss


def footprint_frame(reduced: ReducedImage, sensor_id: str, sensor: Sensor, settings: ImageSettings) -> Frame:
    """Where and when the sensor looked, and how deep."""
    exposure, image, plate = reduced.exposure, reduced.image, reduced.plate
    assert plate is not None and exposure.time is not None
    counts = settings.point_snr * image.counts_per_snr()
    corners_deg = [angles_deg(corner) for corner in plate.corners()]
    footprint = Footprint(corners_deg, exposure.length_s, magnitude_of(counts, reduced, sensor), counts)
    frame = Frame(frame_id=exposure.id, sensor_id=sensor_id, time=exposure.time, coverage=footprint, observations=[])
    if sensor.latitude_deg is None:
        if (site := site_of(exposure.header)) is None:
            raise InputError(
                f"neither its header nor sensor {sensor_id} has a site. "
                f"Give [sensors.{sensor_id}] its latitude_deg, longitude_deg and height_m."
            )
        placed = replace(sensor, latitude_deg=site[0], longitude_deg=site[1], height_m=site[2])
        state = observer_table(placed, frame, np.array([to_seconds(frame.time) - sensor.bias.time_s]))[0].tolist()
        frame.observer = Observer(tuple(state[:3]), tuple(state[3:6]))
    return frame


def blind_detections(reduced: ReducedImage, points: PointSources, settings: ImageSettings) -> list[Detection]:
    moving = points.peaks[(points.classes == MOVING) & (points.peaks[:, SNR] >= settings.point_snr)]
    return list(map(Detection, [*reduced.streaks, *fit_peaks(reduced, moving[:_MOST_POINTS])]))


def image_result(
    context: SearchContext, reduced: ReducedImage, rows: list[Detected], outcome: Outcome, source: str
) -> ImageResult:
    """Once an image's frame has been tracked: hand its detections to the pool, and keep their cut-outs."""
    frame = outcome.frame
    link_to_regions(context.catalog.table(Pool), frame, rows, context.settings.initiation)
    keep_cut_outs(context.catalog.table(ImageRecordTable), reduced, rows, outcome)
    coverage = frame.coverage if isinstance(frame.coverage, Footprint) else None
    return ImageResult(
        **asdict(outcome.result()), source=source, extension=reduced.exposure.unit, coverage=coverage, detections=rows
    )


def search_image(context: SearchContext, reduced: ReducedImage, frame: Frame) -> SearchResult:
    catalog, sensor, settings = context.catalog, context.sensors[frame.sensor_id], context.settings.images
    camera = camera_of(reduced, sensor, frame, context.calibration(frame.sensor_id))
    others = storage.star_fields(catalog.table(ImageRecordTable), frame.sensor_id, frame.time)
    points = classify_points(reduced, others)
    search = PrimedSearch(
        reduced, camera, points, blind_detections(reduced, points, settings), context.motion, settings
    )
    undecided: list[str] = []
    for priors in (
        track_priors(context, frame),
        pool_priors(catalog.table(Pool), camera, frame.sensor_id, context.settings),
    ):
        particle_sets = ((name, particles_of(context, name, prior, camera, reduced)) for name, prior in priors)
        for name, particles in islice(
            ((name, particles) for name, particles in particle_sets if particles), settings.max_searches
        ):
            after = search.search_for(name, particles) or _after_detection(
                context, search, name, particles.prior, camera, reduced
            )
            if len(particles.prior.orbit) and after is not particles:
                undecided += [name] * _defers_miss(context, name, particles.prior, camera.time_s, search)
            if after is None:
                storage.delete(catalog.table(ImageRecordTable), Particles, name)
            elif after is not particles:
                storage.put(catalog.table(ImageRecordTable), name, after, camera.time_s, settings.max_clouds)

    moving = [one for one in search.detections if one.tracked or not is_fixed(one.source, reduced, others)]
    rows = [row_of(one, reduced, observations_of(one, reduced, sensor)) for one in moving]
    rows += _keep_points(context, reduced, frame, points, search.detections)
    for number, row in enumerate(rows):
        for observation, way in zip(row.observations, "ab" if len(row.observations) > 1 else [""], strict=True):
            observation.id = f"{frame.sensor_id}:{frame.frame_id}:{number}{way}"
    coverage = frame.coverage if reduced.image.bad[::8, ::8].mean() < _MOST_BAD else None
    frame = replace(frame, coverage=coverage, observations=list(chain(*(row.observations for row in rows))))
    return SearchResult(frame, rows, undecided)


def _defers_miss(context: SearchContext, name: str, prior: OrbitPrior, time_s: float, search: PrimedSearch) -> bool:
    """While the evidence adds up. If it expires with no detection, the track's next image is charged the miss."""
    table = context.catalog.table(ImageRecordTable)
    if name not in search.undecided:
        storage.delete(table, DeferredMiss, name)
        return False
    held = storage.get(table, DeferredMiss, name)
    earlier_s = held.first_s if held and held.basis == prior.basis else None
    due = earlier_s is not None and abs(time_s - earlier_s) > context.settings.images.memory_s
    if earlier_s is None or due:
        storage.put(table, name, DeferredMiss(prior.basis, time_s), time_s, _MOST_DEFERRED_MISSES)
    return not due


def _after_detection(
    context: SearchContext, search: PrimedSearch, name: str, prior: OrbitPrior, camera: Camera, reduced: ReducedImage
) -> Particles | None:
    """A track's filter takes the detection, and new particles are drawn from that. A region's prior is updated here."""
    own = [one for one in search.detections if name in one.primed_by]
    if len(prior.orbit) or len(own) != 1 or len(own[0].orientations) > 1:
        return None
    ((backward, drift),), found = own[0].orientations, own[0].source
    if not found.length_px and own[0].false_alarm_probability is None:  # any moving point might have fitted
        return None
    camera = camera._replace(drifts_px=camera.drifts_px[drift, None])
    after = updated_prior(prior, camera, found.reversed() if backward else found)
    most = context.settings.images.max_particles
    return initial_particles(after, context.motion, camera, reduced.image.psf_px, most) if after else None


def _keep_points(
    context: SearchContext, reduced: ReducedImage, frame: Frame, points: PointSources, detections: list[Detection]
) -> list[Detected]:
    """Returns the points of earlier images that this one shows to have moved."""
    table, settings, rows = context.catalog.table(ImageRecordTable), context.settings.images, []
    own = star_field(reduced, frame.sensor_id)
    unclassified = (points.classes == UNCLASSIFIED) & (points.peaks[:, SNR] >= settings.point_snr)
    for detection in detections:
        unclassified &= detection.source.distance_px(points.peaks[:, [X, Y]]) > 2 * own.psf_px
    unclassified &= points.numbers < len(own.points)
    own.unclassified = points.numbers[unclassified]
    own.points[own.unclassified, :2] = centroids_px(reduced, points.peaks[unclassified])[0]
    changed = [own]
    for other in points.compared:
        if (
            len(other.unclassified)
            and other.time
            and abs((other.time - frame.time).total_seconds()) <= settings.memory_s
        ):
            moved, still = classify_earlier_points(other, own)
            rows += [
                earlier_point_row(other, point, context.sensors[frame.sensor_id]) for point in moved[:_MOST_POINTS]
            ]
            changed += [replace(other, unclassified=still)] * (len(still) < len(other.unclassified))
    for field in changed:
        storage.put_star_field(table, field, to_seconds(field.time or frame.time), settings.max_clouds)
    return rows


def particles_of(
    context: SearchContext, name: str, prior: OrbitPrior, camera: Camera, reduced: ReducedImage
) -> Particles | None:
    """Those that earlier images began, unless the orbit has since been updated, or they have expired."""
    settings, held = context.settings.images, storage.get(context.catalog.table(ImageRecordTable), Particles, name)
    if held and held.prior.basis == prior.basis and abs(camera.time_s - held.first_s) <= settings.memory_s:
        return held
    return initial_particles(prior, context.motion, camera, reduced.image.psf_px, settings.max_particles)
