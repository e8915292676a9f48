"""Cut-outs of a track's latest detections, for a person to check."""

import math

import numpy as np

from ...schemas import Detected, Frame
from ..astro.timescales import to_seconds
from ..catalog.outcomes import Outcome
from ..catalog.versioned_table import VersionedTable
from . import storage
from .records import CutOut, CutOuts, ImageRecord
from .reduction import ReducedImage

_PER_TRACK, _MOST_TRACKS = 6, 500
_LEAST_SIDE_PX, _MOST_GREYS = 48, 96


def keep_cut_outs(
    table: VersionedTable[ImageRecord], reduced: ReducedImage, rows: list[Detected], outcome: Outcome
) -> None:
    frame = outcome.frame
    given = {one.id: track_id for one, track_id in zip(frame.observations, outcome.track_ids, strict=True)}
    for row in (row for row in rows if row.image_id == frame.frame_id):
        for track_id in filter(None, (given[one.id] for one in row.observations)):
            held = storage.get(table, CutOuts, track_id) or CutOuts([])
            latest = sorted([*held.latest, _cut_out(reduced, row, frame)], key=lambda one: one.time)[-_PER_TRACK:]
            storage.put(table, track_id, CutOuts(latest), to_seconds(latest[-1].time), _MOST_TRACKS)


def _cut_out(reduced: ReducedImage, row: Detected, frame: Frame) -> CutOut:
    """Smoothed and binned, since that is what shows a faint streak."""
    wanted_px = max(1.4 * max(abs(row.x1 - row.x0), abs(row.y1 - row.y0)), _LEAST_SIDE_PX)
    step = math.ceil(wanted_px / _MOST_GREYS)
    side, psf_filtered = math.ceil(wanted_px / step), reduced.image.psf_filtered
    x, y = (round((a + b - side * step) / 2) + np.arange(side * step) for a, b in ((row.x0, row.x1), (row.y0, row.y1)))
    x_in, y_in = np.clip(x, 0, psf_filtered.shape[1] - 1), np.clip(y, 0, len(psf_filtered) - 1)
    patch = psf_filtered[np.ix_(y_in, x_in)] * np.outer(y == y_in, x == x_in)
    patch = patch.reshape(side, step, side, step).mean(axis=(1, 3)) * math.sqrt(step)
    greys = np.clip((np.arcsinh(patch / 3) + 0.5) / (math.asinh(min(max(patch.max(), 4.0), row.snr) / 3) + 0.5), 0, 1)
    ends = (np.array([row.x0, row.y0, row.x1, row.y1]) - [x[0], y[0]] * 2 + 0.5) / (side * step)
    pixels = (255 * greys).astype(np.uint8).tobytes()
    return CutOut(frame.time, frame.sensor_id, row.snr, side * step, pixels, tuple(ends.round(3).tolist()))
