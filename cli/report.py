"""`report.html`: a run, for a person. One file that needs no network."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from ..schemas import Event, FrameResult
from ..schemas.formats.tables import written_whole
from ..streams.web.pages import page_from
from .run_files import RunRecord

_MOST_ROWS = 200
_BARS = 60


def write_report(record: RunRecord, path: Path) -> None:
    results, statuses = record.results, Counter(track.status for track in record.tracks)
    observations, associated = _sizes(results)
    names = {track.track_id: track.name for track in record.tracks}
    by_sensor: dict[str, list[FrameResult]] = {}
    for result in results:
        by_sensor.setdefault(result.sensor_id, []).append(result)
    totals = {
        "observations": observations,
        "associated": associated,
        "uncorrelated": observations - associated,
        "bad inputs skipped": len(record.rejects),
        **{f"tracks {status}": count for status, count in statuses.most_common()},
    }
    seen = sorted((track for track in record.tracks if track.detections), key=lambda track: -track.detections)
    sections = [
        _table(
            "Sensors",
            ("Sensor", "Frames", "Observations", "Associated", "Tracks missed", "Frames while unhealthy"),
            [
                (name, len(own), *_sizes(own), sum(len(r.missed) for r in own), sum(not r.sensor_healthy for r in own))
                for name, own in sorted(by_sensor.items())
            ],
        ),
        _table(
            "Calibration",
            ("Sensor", "Quantity", "Bias", "Its sigma", "Noise", "Observations", "Note"),
            [
                (e.sensor_id, e.quantity, e.bias, e.bias_sigma, e.noise_sigma or "", e.observations, e.note)
                for e in record.sensors
            ],
            "sensors.csv",
        ),
        _table("Bad input", ("Where", "Why"), [(r.source, r.reason) for r in record.rejects], "rejects.csv"),
        _table(
            "Events other than validation",
            ("Time (UTC)", "Event", "Track", "Name", "Detail"),
            [
                (f"{e.time:%Y-%m-%d %H:%M:%S}", e.type, e.track_id, names.get(e.track_id, ""), detail_of(e))
                for e in record.events
                if e.type != "validated"
            ],
            "events.jsonl",
        ),
        _table(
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
        ),
    ]
    times = [result.time for result in results]
    page = page_from(
        __package__,
        "report.html",
        span=f"{len(results):,} frames, {min(times):%Y-%m-%d %H:%M} to {max(times):%Y-%m-%d %H:%M} UTC"
        if times
        else "No new frames",
        totals="".join(f"<div><b>{count:,}</b>{name}</div>" for name, count in totals.items()),
        sections=_timeline(results) + "".join(sections),
    )
    with written_whole(path) as file:
        file.write(page)


def _sizes(results: Iterable[FrameResult]) -> tuple[int, int]:
    given = [item.track_id for result in results for item in result.associations]
    return len(given), len(given) - given.count(None)


def detail_of(event: Event) -> str:
    evidence = event.evidence
    if event.merged_into:
        return f"into {event.merged_into}"
    if event.parent_id:
        return f"from {event.parent_id}"
    if event.pieces:
        return f"into about {event.pieces} pieces"
    if event.delta_v_m_s is not None:
        return f"by about {event.delta_v_m_s:.1f} m/s"
    if event.thrust_m_s2 is not None:
        return f"by a thrust of {event.thrust_m_s2:.1e} m/s²"
    return evidence.reason or f"{evidence.detections} seen, {evidence.misses} missed; last by {evidence.sensor_id}"


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]], rest_in: str = "") -> str:
    if not rows:
        return ""

    def cell(tag: str, value: object, like: object) -> str:
        text = f"{value:,}" if isinstance(value, int) else escape(str(value))
        return f'<{tag} class="number">{text}</{tag}>' if isinstance(like, int) else f"<{tag}>{text}</{tag}>"

    head = "".join(cell("th", name, like) for name, like in zip(header, rows[0], strict=True))
    body = "".join(f"<tr>{''.join(cell('td', value, value) for value in row)}</tr>\n" for row in rows[:_MOST_ROWS])
    note = f"<p>The first {_MOST_ROWS} of {len(rows):,}. All are in {rest_in}.</p>" if len(rows) > _MOST_ROWS else ""
    return f'<h2>{title}</h2>{note}<div class="scroll"><table><thead><tr>{head}</tr></thead>\n{body}</table></div>\n'


def _timeline(results: Sequence[FrameResult]) -> str:
    times = [result.time for result in results]
    if len(set(times)) < 2:
        return ""
    first, span = min(times), max(times) - min(times)
    bins: list[list[FrameResult]] = [[] for _ in range(_BARS)]
    for result in results:
        bins[min(int((result.time - first) / span * _BARS), _BARS - 1)].append(result)
    sizes = list(map(_sizes, bins))
    tallest = max(max(total for total, _ in sizes), 1)
    bars = "".join(
        f'<div title="{associated:,} of {total:,}" style="height:{100 * total / tallest:.1f}%">'
        f'<div style="height:{100 * associated / max(total, 1):.1f}%"></div></div>'
        for total, associated in sizes
    )
    return (
        "<h2>Observations over time</h2>"
        f"<p>Associated in blue, uncorrelated in orange. The tallest bar is {tallest:,}.</p>"
        f'<div class="bars">{bars}</div>'
        f'<p class="ends"><span>{first:%Y-%m-%d %H:%M}</span><span>{first + span:%Y-%m-%d %H:%M}</span></p>\n'
    )
