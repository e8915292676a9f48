"""Which inputs are done. A frame's mark stops counting once its span of time has been withdrawn."""

from collections.abc import Iterable, Iterator

from ...processors.astro.timescales import to_seconds
from ...processors.catalog.tables import Catalog
from ...processors.corrections.observations import Withdrawals
from ...schemas import Frame
from ..inputs import frame_mark, observation_marks


def marks_to_ask_for(catalog: Catalog, frames: Iterable[Frame]) -> tuple[list[str], list[str]]:
    """Of the frames and of their observations, as they would have been made after each number of withdrawals."""
    spans = catalog.table(Withdrawals).items
    versions = [(frame, count) for frame in frames for count in range(len(spans.get(frame.sensor_id, ())) + 1)]
    return [frame_mark(*one) for one in versions], [mark for one in versions for mark in observation_marks(*one)]


class FrameMarks:
    """`done` holds the marks that are set; a frame's comes with the time that it had then."""

    def __init__(self, catalog: Catalog, frame: Frame, done: dict[str, float]) -> None:
        self._spans, self._frame, self._done = catalog.table(Withdrawals).use(frame.sensor_id) or [], frame, done
        self.of_frame = frame_mark(frame, len(self._spans))
        self.of_observations = observation_marks(frame, len(self._spans))

    def frame_is_done(self) -> bool:
        marks = ((count, frame_mark(self._frame, count)) for count in range(len(self._spans) + 1))
        return any(mark in self._done and self._stands(count, self._done[mark]) for count, mark in marks)

    def observations_done(self) -> set[int]:
        return {index for count in range(len(self._spans) + 1) for index in self._observations_done(count)}

    def _observations_done(self, count: int) -> Iterator[int]:
        for index, mark in enumerate(observation_marks(self._frame, count)):
            time = self._frame.observations[index].time or self._frame.time
            if mark in self._done and self._stands(count, to_seconds(time)):
                yield index

    def _stands(self, count: int, time_s: float) -> bool:
        return not any(start_s <= time_s <= end_s for start_s, end_s in self._spans[count:])
