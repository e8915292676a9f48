"""Other readings of the streaks that the blind search found, for a track that fits none of them as they stand.

Pixels alone cannot tell a train of objects from one that flashes, nor a short trail from a part of a longer one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..detections import Detection
from ..fitting import SourceFit

_MOST_PART = 0.7  # of the predicted length


class Regrouping(NamedTuple):
    replaced: list[Detection]
    streaks: Sequence[SourceFit]


def regroupings(detections: Sequence[Detection], predicted_px: float) -> Iterator[Regrouping]:
    """Of the streaks that no orbit has claimed, given the length of the track's trail."""
    free = [one for one in detections if one.source.length_px and not one.primed_by]
    yield from (Regrouping([one], one.source.parts) for one in free if one.source.parts)
    short = [one for one in free if one.source.length_px < _MOST_PART * predicted_px]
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
