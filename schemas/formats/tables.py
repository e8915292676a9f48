"""Results as CSV and JSON Lines."""

import csv
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TextIO

import msgspec

from ..images import Detected
from ..outputs import FrameResult, Pointing, PredictedState, Reject, SensorEstimate, TrackState
from ..tasking import Pass

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class DetectionRow(NamedTuple):
    image: str
    extension: int
    time: datetime | None  # of the exposure's middle
    detected: Detected
    track_id: str | None = None
    observation: int = 0  # which of a streak's two is shown


def iso(time: datetime | None) -> str:
    return time.isoformat().replace("+00:00", "Z") if time else ""


def write_associations(results: Iterable[FrameResult], path: Path) -> None:
    def rows() -> Iterator[Sequence[object]]:
        for result in results:
            frame = _text(result.sensor_id), _text(result.frame_id), iso(result.time)
            for item in result.associations:
                others = " ".join(map("{0[0]}:{0[1]}".format, item.alternatives.items())) if item.alternatives else ""
                yield (
                    _text(item.observation_id),
                    _text(item.track_id),
                    item.probability,
                    *frame,
                    _text(others),
                    item.reason,
                )

    _write_csv(path, "observation_id track_id probability sensor_id frame_id frame_time alternatives reason", rows())


def write_tracks(tracks: Iterable[TrackState], path: Path) -> None:
    header = (
        "track_id status probability_valid parent_id name detections misses last_seen epoch x_km y_km z_km "
        "vx_km_s vy_km_s vz_km_s position_sigma_km perigee_km apogee_km inclination_deg model merged_into label "
        "international_designator drag_m2_kg radiation_m2_kg thrust_m_s2 reentry_time orbit_problem "
        "pieces collided_with parent_problem"
    )
    rows = (
        (
            *(_text(track.track_id), track.status, track.probability_valid, _text(track.parent_id), _text(track.name)),
            *(track.detections, track.misses, iso(track.last_seen), iso(track.epoch)),
            *(f"{x:.6f}" for x in track.position_km),
            *(f"{x:.9f}" for x in track.velocity_km_s),
            f"{math.sqrt(sum(track.covariance_km_km_s[k][k] for k in range(3))):.4f}",
            *(track.perigee_km, track.apogee_km, track.inclination_deg, track.model, _text(track.merged_into)),
            *(_text(track.label), _text(track.international_designator), track.drag_m2_kg, track.radiation_m2_kg),
            *(track.thrust_m_s2, iso(track.reentry_time), track.orbit_problem),
            *(track.pieces, _text(track.collided_with), track.parent_problem),
        )
        for track in tracks
    )
    _write_csv(path, header, rows)


def write_predictions(predictions: Iterable[PredictedState], path: Path, *, pointing: bool) -> None:
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]
    header = [
        "track_id time x_km y_km z_km vx_km_s vy_km_s vz_km_s",
        *(f"cov_{'xyz'[i]}{'xyz'[j]}_km2" for i, j in pairs),
    ]
    rows = (
        (
            *(_text(one.track_id), iso(one.time)),
            *(f"{x:.6f}" for x in one.position_km),
            *(f"{x:.9f}" for x in one.velocity_km_s),
            *(one.covariance_km_km_s[i][j] for i, j in pairs),
            one.maneuver_probability,
            *map(_flag, msgspec.structs.astuple(one.pointing) if one.pointing else ()),
        )
        for one in predictions
    )
    _write_csv(path, " ".join([*header, "maneuver_probability", *Pointing.__struct_fields__ * pointing]), rows)


def write_passes(passes: Iterable[Pass], path: Path) -> None:
    def cell(value: object) -> object:
        return iso(value) if isinstance(value, datetime) else _text(value) if isinstance(value, str) else value

    _write_csv(path, " ".join(Pass.__struct_fields__), ([*map(cell, msgspec.structs.astuple(one))] for one in passes))


def write_sensor_estimates(estimates: Iterable[SensorEstimate], path: Path) -> None:
    rows = ((_text(one.sensor_id), *msgspec.structs.astuple(one)[1:]) for one in estimates)
    _write_csv(path, " ".join(SensorEstimate.__struct_fields__), rows)


def write_detections(rows: Iterable[DetectionRow], path: Path) -> None:
    own = "kind x0 y0 x1 y1 snr width_px counts sigma_along_px sigma_across_px cut moving search images"
    sky = ["ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s"]

    def cells(row: DetectionRow) -> Sequence[object]:
        found = row.detected.observations
        observation = found[row.observation] if found else None
        values = [getattr(observation, name, None) for name in sky]
        sigmas = [getattr(observation and observation.sigma, name, None) for name in [*sky, "time_s"]]
        return (
            _text(row.image),
            *(_flag(getattr(row.detected, name)) for name in own.split()),
            *(row.extension, iso((observation and observation.time) or row.time)),
            *(None if value is None else f"{value:.7f}" for value in values),
            *(None if sigma is None else f"{sigma:.3g}" for sigma in sigmas),
            None if values[2] is None else _flag(len(found) == 1 or row.track_id is not None),
            *((observation.magnitude, _text(observation.id)) if observation else (None, None)),
            _text(row.track_id),
        )

    header = ["image", own, "extension time", *sky, *(f"sigma_{name}" for name in sky)]
    _write_csv(
        path, " ".join([*header, "sigma_time_s direction_known magnitude observation_id track_id"]), map(cells, rows)
    )


def write_rejects(rejects: Iterable[Reject], path: Path) -> None:
    _write_csv(path, "source scope reason", ((_text(r.source), r.scope, _text(r.reason)) for r in rejects))


def write_json_lines(messages: Iterable[msgspec.Struct], path: Path) -> None:
    with written_whole(path) as file:
        file.writelines(msgspec.json.encode(message).decode() + "\n" for message in messages)


@contextmanager
def written_whole(path: Path) -> Iterator[TextIO]:
    """A file that replaces the old one only once it is complete. `-` is standard output."""
    if str(path) == "-":
        yield sys.stdout
        return
    in_place = path.is_symlink() or (path.exists() and not path.is_file())  # a pipe or a device, say
    draft = path if in_place else path.with_name(f".{path.name}.part")
    with draft.open("w", encoding="utf-8", newline="") as file:
        yield file
    if not in_place:
        draft.replace(path)


def _write_csv(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    with written_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header.split())
        writer.writerows(rows)


def _flag(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _text(text: str | None) -> str | None:
    """Kept from running as a formula in a spreadsheet."""
    return "'" + text if text and text.startswith(_FORMULA_STARTS) else text
