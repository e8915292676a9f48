"""Observations as finally attributed: frame results with the claims and transfers of later ones applied."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from .outputs import Association, FrameResult


def revise(results: Sequence[FrameResult]) -> None:
    """In place. `results` are in the order they were published."""
    by_frame: dict[tuple[str, str], FrameResult] = {}  # a frame that was withdrawn and sent again has two
    given: defaultdict[str | None, list[tuple[datetime, Association]]] = defaultdict(list)
    for result in results:
        by_frame[result.sensor_id, result.frame_id] = result
        for item in result.associations:
            given[item.track_id].append((result.time, item))

        for claim in result.claims:
            earlier, wanted = by_frame.get((claim.sensor_id, claim.frame_id)), set(claim.observation_ids)
            for item in earlier.associations if earlier else ():
                if earlier and item.observation_id in wanted:
                    item.track_id, item.probability = claim.track_id, claim.probability
                    given[claim.track_id].append((earlier.time, item))

        moves = {
            id(item): (time, item, transfer)
            for transfer in result.transfers
            for time, item in given[transfer.from_track_id]
            if item.track_id == transfer.from_track_id and (transfer.since is None or time >= transfer.since)
        }
        for time, item, transfer in moves.values():
            item.track_id, item.probability = transfer.to_track_id, round(item.probability * transfer.probability, 4)
            given[transfer.to_track_id].append((time, item))
