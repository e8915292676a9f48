"""Other readings of the streaks that the blind search found, given the length of a track's trail.

Pixels alone cannot tell a train of objects from one that flashes, nor a short trail from a part of a longer one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..detections import Detection
from ..fitting import SourceFit

_MOST_PART = 0.7  # of a trail's length


class Regrouping(NamedTuple):
    replaced: list[Detection]
    streaks: Sequence[SourceFit]


def splits(detections: Sequence[Detection], predicted_px: float) -> Iterator[Regrouping]:
    """Streaks that no orbit has claimed, and that are too long, as their parts."""
    for one in detections:
        if one.source.parts and not one.primed_by and predicted_px < _MOST_PART * one.source.length_px:
            yield Regrouping([one], one.source.parts)


def joins(detections: Sequence[Detection], predicted_px: float) -> Iterator[Regrouping]:
    """Those that are too short, with others in line with them, as what was lit of a longer trail."""
    short = [one for one in detections if 0 < one.source.length_px < _MOST_PART * predicted_px and not one.primed_by]
    for one in sorted(short, key=lambda one: -one.source.length_px):
        row = [other for other in short if other is not one and _in_line(one.source, other.source, predicted_px)]
        streak = one.source.joined([other.source for other in row]) if row else one.source
        # It was dark for the rest of the exposure, before or after.
        unseen_px = max(predicted_px - streak.length_px, 0.0)
        yield Regrouping([one, *row], [streak.with_unsure_ends(unseen_px / 2)])


def _in_line(streak: SourceFit, other: SourceFit, within_px: float) -> bool:
    along_px, across_px = streak.line.coordinates_px(other.ends_px)
    span_px = max(along_px.max(), streak.length_px) - min(along_px.min(), 0.0)
    return bool(
        span_px < 1.2 * within_px and np.abs(across_px).max() < streak.width_px * (1 + span_px / streak.length_px)
    )
