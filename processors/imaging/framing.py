"""An image becomes a frame: its footprint first, then what the blind and primed searches find in it."""

from itertools import chain, islice

import numpy as np
from msgspec.structs import asdict, replace

from ...schemas import Detected, Footprint, Frame, ImageResult, InputError, Observer, Sensor
from ...schemas.formats.fits_header import site_of
from ...schemas.settings import ImageSettings
from ..astro.timescales import to_seconds
from ..catalog.outcomes import Outcome
from ..initiation.pool import Pool
from ..sensors.measurement import observer_table
from . import memory
from .blind.points import MOVING, UNTOLD, Points, centres_px, measured, points_of, star_field, told_since
from .calibration.plate import angles_deg
from .calibration.stars import SNR, X, Y
from .camera import Camera, camera_of
from .cloud import CloudTable, Particles, Prior, StarField
from .context import SearchContext
from .cutouts import keep_cut_outs
from .matched_filter.handover import link_to_regions, narrowed
from .matched_filter.particles import first_particles
from .matched_filter.primed import PrimedSearch
from .matched_filter.priors import pool_priors, track_priors
from .picture import Picture
from .sightings import Sighting, late_row, magnitude_of, observations_of, row_of

_MOST_POINTS = 200
_MOST_DEAD = 0.5  # of an image's pixels, for a miss in it to count


def empty_frame(picture: Picture, sensor_id: str, sensor: Sensor, settings: ImageSettings) -> Frame:
    """Where and when the sensor looked, and how deep."""
    exposure, image, plate = picture.exposure, picture.image, picture.plate
    assert plate is not None and exposure.time is not None
    counts = settings.point_snr * image.counts_per_snr()
    corners_deg = [angles_deg(corner) for corner in plate.corners()]
    footprint = Footprint(corners_deg, exposure.length_s, magnitude_of(counts, picture, sensor), counts)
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


def blind_sightings(picture: Picture, points: Points, settings: ImageSettings) -> list[Sighting]:
    moving = points.peaks[(points.verdict == MOVING) & (points.peaks[:, SNR] >= settings.point_snr)]
    return list(map(Sighting, [*picture.streaks, *measured(picture, moving[:_MOST_POINTS])]))


def image_result(
    context: SearchContext, picture: Picture, rows: list[Detected], outcome: Outcome, source: str
) -> ImageResult:
    """Once an image's frame has been tracked: hand its detections to the pool, and keep their cut-outs."""
    frame = outcome.frame
    link_to_regions(context.catalog.table(Pool), frame, rows, context.settings.initiation)
    keep_cut_outs(context.catalog.table(CloudTable), picture, rows, outcome)
    coverage = frame.coverage if isinstance(frame.coverage, Footprint) else None
    return ImageResult(
        **asdict(outcome.result()), source=source, extension=picture.exposure.unit, coverage=coverage, detections=rows
    )


def filled_frame(context: SearchContext, picture: Picture, frame: Frame) -> tuple[Frame, list[Detected]]:
    catalog, sensor, settings = context.catalog, context.sensors[frame.sensor_id], context.settings.images
    camera = camera_of(picture, sensor, frame)
    points = points_of(picture, _other_fields(context, frame))
    search = PrimedSearch(picture, camera, points, blind_sightings(picture, points, settings), context.motion, settings)
    for priors in (
        track_priors(context, frame),
        pool_priors(catalog.table(Pool), camera, frame.sensor_id, context.settings),
    ):
        clouds = ((name, cloud_of(context, name, prior, camera, picture)) for name, prior in priors)
        for name, cloud in islice(((name, cloud) for name, cloud in clouds if cloud), settings.max_searches):
            after = search.look_for(name, cloud) or _after_sighting(context, search, name, cloud.prior, camera, picture)
            if after is None:
                memory.forget(catalog.table(CloudTable), Particles, name)
            elif after is not cloud:
                memory.keep(catalog.table(CloudTable), name, after, camera.time_s, settings.max_clouds)

    rows = [row_of(one, picture, observations_of(one, picture, sensor)) for one in search.sightings]
    rows += _keep_points(context, picture, frame, points, search.sightings)
    for number, row in enumerate(rows):
        for observation, way in zip(row.observations, "ab" if len(row.observations) > 1 else [""], strict=True):
            observation.id = f"{frame.sensor_id}:{frame.frame_id}:{number}{way}"
    coverage = frame.coverage if picture.image.dead[::8, ::8].mean() < _MOST_DEAD else None
    return replace(frame, coverage=coverage, observations=list(chain(*(row.observations for row in rows)))), rows


def _after_sighting(
    context: SearchContext, search: PrimedSearch, name: str, prior: Prior, camera: Camera, picture: Picture
) -> Particles | None:
    """A track's own filter takes the sighting, and its next cloud is drawn from that. A region has only its cloud."""
    own = [one for one in search.sightings if name in one.primed_by]
    if len(prior.orbit) or len(own) > 1 or len(own[0].readings) > 1:
        return None
    ((backward, drift),), found = own[0].readings, own[0].detection
    if not found.length_px and own[0].false_alarm_probability is None:  # any moving point might have fitted
        return None
    camera = camera._replace(drifts_px=camera.drifts_px[drift, None])
    after = narrowed(prior, camera, found.reversed() if backward else found)
    most = context.settings.images.max_particles
    return first_particles(after, context.motion, camera, picture.image.psf_px, most) if after else None


def _other_fields(context: SearchContext, frame: Frame) -> list[StarField]:
    """The sensor's, the nearest in time first."""
    time_s, held = to_seconds(frame.time), memory.newest(context.catalog.table(CloudTable), StarField)
    held.sort(key=lambda one: abs(one[1] - time_s))
    return [field for _, then_s, field in held if field.sensor_id == frame.sensor_id and then_s != time_s]


def _keep_points(
    context: SearchContext, picture: Picture, frame: Frame, points: Points, sightings: list[Sighting]
) -> list[Detected]:
    """Returns the points of earlier images that this one shows to have moved."""
    table, settings, rows = context.catalog.table(CloudTable), context.settings.images, []
    if (own := star_field(picture, frame.sensor_id)) is None:
        return []
    untold = (points.verdict == UNTOLD) & (points.peaks[:, SNR] >= settings.point_snr)
    for sighting in sightings:
        untold &= sighting.detection.distance_px(points.peaks[:, [X, Y]]) > 2 * own.psf_px
    untold &= points.numbers < len(own.points)
    own.untold = points.numbers[untold]
    own.points[own.untold, :2] = centres_px(picture, points.peaks[untold])[0]
    changed = [own]
    for other in points.compared:
        if len(other.untold) and other.time and abs((other.time - frame.time).total_seconds()) <= settings.memory_s:
            moved, still = told_since(other, own)
            rows += [late_row(other, point, context.sensors[frame.sensor_id]) for point in moved[:_MOST_POINTS]]
            changed += [replace(other, untold=still)] * (len(still) < len(other.untold))
    for field in changed:
        name, time_s = f"{field.sensor_id} {field.image_id}", to_seconds(field.time or frame.time)
        memory.keep(table, name, field, time_s, settings.max_clouds)
    return rows


def cloud_of(context: SearchContext, name: str, prior: Prior, camera: Camera, picture: Picture) -> Particles | None:
    """The one that earlier images began, unless the orbit has since learned from something else, or it is old."""
    settings, held = context.settings.images, memory.recall(context.catalog.table(CloudTable), Particles, name)
    if held and held.prior.basis == prior.basis and abs(camera.time_s - held.first_s) <= settings.memory_s:
        return held
    return first_particles(prior, context.motion, camera, picture.image.psf_px, settings.max_particles)
