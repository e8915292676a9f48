"""`report.html`: a run, for a person. One file that needs no network."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
import numpy as np

from ..processors.analysis.residuals import sensor_residuals
from ..processors.tracker import Tracker
from ..schemas import Event, FrameResult
from ..schemas.formats.tables import written_whole
from ..streams.web.pages import page_from
from .report_html import MOST_ROWS, Column, prose, section, table_section
from .report_notices import notices_of
from .report_passes import pass_sections
from .run_files import RunRecord

_TIME_BINS, _FEWEST_TIMES = 60, 20
_RAREST_FIRST = "breakup", "maneuvered", "restored", "spawned", "merged", "deleted", "created"


def write_report(record: RunRecord, tracker: Tracker, path: Path) -> None:
    results, statuses = record.results, +Counter(tracker.catalog.count_by_status())
    observations, associated = _sizes(results)
    totals = {
        "observations": observations,
        "associated": associated,
        "uncorrelated": observations - associated,
        "bad inputs skipped": len(record.rejects),
        **{f"tracks {status}": count for status, count in statuses.most_common()},
    }
    notices = "".join(
        f'<li class="{one.urgency}">{prose(one.text)}</li>' for one in notices_of(record, tracker.catalog)
    )
    sensor_ids, times = sorted({one.sensor_id for one in results}), [result.time for result in results]
    residuals = [one for name in sensor_ids for one in sensor_residuals(tracker.catalog, tracker.sensors, name)]
    sections = [
        pass_sections(record, tracker),
        table_section(
            "Bad input",
            ("Where", Column("Why", "prose")),
            [(r.source, r.reason) for r in record.rejects],
            "rejects.csv",
        ),
        section(
            "Residuals", "", "Measured minus computed, of a sample of the tracks' latest observations.", "residuals"
        )
        * bool(residuals),
        section("Observations over time", identifier="timeline") * (len(set(times)) >= _FEWEST_TIMES),
        _sensor_sections(record, sensor_ids),
        _track_sections(record),
    ]
    plotted = msgspec.json.encode({"timeline": _timeline(results), "residuals": residuals}).decode()
    page = page_from(
        __package__,
        "report.html",
        ["scripts/report.js"],
        span=f"{len(results):,} frames, {min(times):%Y-%m-%d %H:%M} to {max(times):%Y-%m-%d %H:%M} UTC"
        if times
        else "No new frames",
        notices=section(
            "To do, and to know", f'<ul class="notices">{notices}</ul>', "Nothing needs your attention." * (not notices)
        ),
        totals="".join(f"<div><b>{count:,}</b>{name}</div>" for name, count in totals.items()),
        sections="".join(sections),
        plotted=plotted.replace("<", "\\u003c"),  # so that no name can end its script element
    )
    with written_whole(path) as file:
        file.write(page)


def detail_of(event: Event) -> str:
    evidence = event.evidence
    if event.merged_into:
        return f"into {event.merged_into}"
    if event.parent_id:
        return f"from {event.parent_id}"
    if event.pieces:
        collision = f", in a collision with {event.collided_with}" if event.collided_with else ""
        return f"into about {event.pieces} pieces{collision}"
    if event.delta_v_m_s is not None:
        return f"by about {event.delta_v_m_s:.1f} m/s"
    if event.thrust_m_s2 is not None:
        return f"by a thrust of {event.thrust_m_s2:.1e} m/s²"
    return evidence.reason or f"{evidence.detections} seen, {evidence.misses} missed; last by {evidence.sensor_id}"


def _sizes(results: Iterable[FrameResult]) -> tuple[int, int]:
    given = [item.track_id for result in results for item in result.associations]
    return len(given), len(given) - given.count(None)


def _sensor_sections(record: RunRecord, sensor_ids: list[str]) -> str:
    by_sensor = {name: [one for one in record.results if one.sensor_id == name] for name in sensor_ids}
    numbers = (Column(title, "number") for title in ("Bias", "Its sigma", "Noise"))
    return table_section(
        "Sensors",
        ("Sensor", "Frames", "Observations", "Associated", "Tracks missed", "Frames while unhealthy"),
        [
            (name, len(own), *_sizes(own), sum(len(r.missed) for r in own), sum(not r.sensor_healthy for r in own))
            for name, own in by_sensor.items()
        ],
    ) + table_section(
        "Calibration",
        ("Sensor", "Quantity", *numbers, "Observations", Column("Note", "prose")),
        [
            (e.sensor_id, e.quantity, e.bias, e.bias_sigma, e.noise_sigma or "", e.observations, e.note)
            for e in record.sensors
        ],
        "sensors.csv",
    )


def _track_sections(record: RunRecord) -> str:
    names = {track.track_id: track.name for track in record.tracks}
    events = [event for event in record.events if event.type != "validated"]
    if len(events) > MOST_ROWS:
        events.sort(key=lambda event: _RAREST_FIRST.index(event.type))
    seen = sorted((track for track in record.tracks if track.detections), key=lambda track: -track.detections)
    return table_section(
        "Events other than validation",
        ("Time (UTC)", "Event", "Track", "Name", Column("Detail", "prose")),
        [(f"{e.time:%Y-%m-%d %H:%M:%S}", e.type, e.track_id, names.get(e.track_id, ""), detail_of(e)) for e in events],
        "events.jsonl",
    ) + table_section(
        "Tracks seen",
        ("Track", "Name", "Status", "Seen", "Missed", "Perigee (km)", "Apogee (km)", "Inclination (°)"),
        [
            (
                t.track_id,
                t.name,
                t.status,
                t.detections,
                t.misses,
                *map(round, (t.perigee_km, t.apogee_km, t.inclination_deg)),
            )
            for t in seen
        ],
        "tracks.csv",
    )


def _timeline(results: Sequence[FrameResult]) -> dict[str, list[float]]:
    unix_s = [result.time.timestamp() for result in results]
    edges_s = np.histogram_bin_edges(unix_s, min(max(len(set(unix_s)) // 4, 2), _TIME_BINS))
    total, associated = np.array([_sizes([result]) for result in results], float).reshape(-1, 2).T
    return {
        "unix_s": ((edges_s[1:] + edges_s[:-1]) / 2).tolist(),
        "associated": np.histogram(unix_s, edges_s, weights=associated)[0].tolist(),
        "uncorrelated": np.histogram(unix_s, edges_s, weights=total - associated)[0].tolist(),
    }
