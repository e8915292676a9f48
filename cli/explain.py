"""`skyledger explain`: why a track has its status."""

from argparse import Namespace

import numpy as np

from ..processors.catalog.history import looks_of
from ..schemas import Look, TrackState
from .progress import counted
from .stored import row_of, stored_tracker


def run(arguments: Namespace) -> None:
    tracker = stored_tracker(arguments)
    row = row_of(tracker, arguments.track_id)
    (track,), looks, record = (
        tracker.states(np.array([row])),
        looks_of(tracker.catalog, row),
        tracker.catalog.tracks[row],
    )
    print(f"{track.track_id} {track.name}".strip(), f"is {track.status}.", _reason(track, record))
    print(f"Seen {counted(track.detections, 'time')} and missed {counted(track.misses, 'time')};", end=" ")
    print(f"valid with probability {track.probability_valid:.4f}.")
    if looks:
        print(f"\nIts last {counted(len(looks), 'look')}, with residuals against the prediction:")
        print(f"{'time (UTC)':<21}{'sensor':<18}{'outcome':<14}{'angle (deg)':>12}{'range (km)':>12}{'valid':>9}")
        print("\n".join(map(_line, looks)))


def _reason(track: TrackState, record: np.void) -> str:
    if track.status == "merged":
        return f"It was a second track of {track.merged_into}."
    if record["deleted_by_command"]:
        return "That was by command, and only a newer catalog entry restores it."
    if track.status == "deleted" and track.reentry_time:
        return f"It was not seen again, and was predicted to re-enter at {track.reentry_time:%Y-%m-%d %H:%M} UTC."
    if track.status == "deleted":
        return "It was not there when sensors looked, or no second arc came. It is restored if it is found again."
    if track.status == "validated":
        return "It was seen where it was expected."
    if record["provisional"]:
        return "One arc gave it an orbit, which is too vague to follow until another arc is linked to it."
    if record["possible_duplicate"]:
        return "It may be a second track of a known object, so it is not validated as a new one."
    return (
        "The evidence has not decided yet." if record["history_count"] else "No sensor has looked where it should be."
    )


def _line(look: Look) -> str:
    outcome = f"seen, p={look.probability:.2f}" if look.seen else "missed"
    angle, distance = ("" if x is None else f"{x:.4f}" for x in (look.angle_residual_deg, look.range_residual_km))
    return (
        f"{look.time:%Y-%m-%d %H:%M:%S}  {look.sensor_id:<18}{outcome:<14}"
        f"{angle:>12}{distance:>12}{look.probability_valid:>9.4f}"
    )
