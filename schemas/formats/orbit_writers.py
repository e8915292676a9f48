"""Orbits as TLE, and as the CCSDS messages OMM, OPM and OEM."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from xml.sax.saxutils import escape

from ..commands import MeanElements
from ..outputs import TrackState
from .orbit_messages import AXES, COVARIANCE_KEYS, MEAN_ELEMENT_KEYS
from .tle import ALPHA_5

# A message is nested pairs. XML keeps the nesting; KVN keeps only the leaves, whose names are in capitals.
Tree = Sequence[tuple[str, "str | Tree"]]
LARGEST_TLE_NUMBER = 339_999
_DEGREE = 7


class Covariance(NamedTuple):
    frame: str
    matrix: Sequence[Sequence[float]]


class Message(NamedTuple):
    kind: str
    track_id: str
    metadata: Tree
    data: Tree


def tle_lines(number: int, name: str, elements: MeanElements, designator: str = "") -> str:
    label = f"{number:05d}" if number < 100_000 else f"{ALPHA_5[number // 10_000 - 10]}{number % 10_000:04d}"
    epoch = elements.epoch
    day = 1 + (epoch - datetime(epoch.year, 1, 1, tzinfo=UTC)) / timedelta(1)
    angles = (
        round(angle % 360, 4) % 360
        for angle in (elements.raan_deg, elements.argument_of_perigee_deg, elements.mean_anomaly_deg)
    )
    node, perigee, anomaly = (f"{angle:8.4f}" for angle in angles)
    drag = _exponential(elements.bstar_per_earth_radius)
    launch = designator[2:].replace("-", "")[:8]
    lines = (
        f"1 {label}U {launch:<8} {epoch.year % 100:02d}{day:012.8f}  .00000000  00000+0 {drag} 0  999",
        f"2 {label} {elements.inclination_deg:8.4f} {node} {min(round(elements.eccentricity * 1e7), 9_999_999):07d} "
        f"{perigee} {anomaly} {elements.mean_motion_rev_day:11.8f}    0",
    )
    checked = (f"{line}{sum(int(c) if c.isdigit() else c == '-' for c in line) % 10}\n" for line in lines)
    return f"0 {_one_line(name)}\n" + "".join(checked)


def omm(track: TrackState, number: int, elements: MeanElements, covariance: Covariance) -> Message:
    mean = [
        ("EPOCH", _time(elements.epoch)),
        *((key, repr(getattr(elements, name))) for name, key in MEAN_ELEMENT_KEYS.items()),
    ]
    parameters = {
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": number,
        "ELEMENT_SET_NO": 999,
        "REV_AT_EPOCH": 0,
    }
    parameters |= {"BSTAR": elements.bstar_per_earth_radius, "MEAN_MOTION_DOT": 0.0, "MEAN_MOTION_DDOT": 0.0}
    data: list[tuple[str, str | Tree]] = [
        ("meanElements", mean),
        ("tleParameters", [(key, str(value)) for key, value in parameters.items()]),
        ("covarianceMatrix", _covariance(covariance)),
    ]
    if str(number) != track.track_id:
        data.append(("userDefinedParameters", [("USER_DEFINED_TRACK_ID", track.track_id)]))
    return Message(
        "OMM",
        track.track_id,
        [*_metadata(track, "TEME", track.international_designator), ("MEAN_ELEMENT_THEORY", "SGP4")],
        data,
    )


def opm(track: TrackState, covariance: Covariance) -> Message:
    data = [
        ("stateVector", _state(track.epoch, track.position_km + track.velocity_km_s)),
        *([("spacecraftParameters", _areas(track))] if track.drag_m2_kg is not None else []),
        ("covarianceMatrix", _covariance(covariance)),
    ]
    return Message("OPM", track.track_id, _metadata(track, "GCRF"), data)


def oem(track: TrackState, states: Sequence[tuple[datetime, Sequence[float]]], covariance: Covariance) -> Message:
    span = ("START_TIME", _time(states[0][0])), ("STOP_TIME", _time(states[-1][0]))
    interpolation = ("INTERPOLATION", "LAGRANGE"), ("INTERPOLATION_DEGREE", str(min(_DEGREE, max(len(states) - 1, 1))))
    data = [("stateVector", _state(time, state)) for time, state in states]
    data.append(("covarianceMatrix", [("EPOCH", _time(track.epoch)), *_covariance(covariance)]))
    return Message("OEM", track.track_id, [*_metadata(track, "GCRF"), *span, *interpolation], data)


def as_xml(messages: Iterable[Message], created: datetime) -> Iterator[str]:
    """Any number of them, as one combined message."""
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<ndm>\n'
    for kind, _, metadata, data in messages:
        tree: Tree = [("header", _header(created)), ("body", [("segment", [("metadata", metadata), ("data", data)])])]
        yield f'<{kind.lower()} id="CCSDS_{kind}_VERS" version="3.0">\n{_xml(tree)}</{kind.lower()}>\n'
    yield "</ndm>\n"


def as_kvn(message: Message, created: datetime) -> str:
    head = _kvn([(f"CCSDS_{message.kind}_VERS", "3.0"), *_header(created)])
    if message.kind != "OEM":
        return head + _kvn(message.metadata) + _kvn(message.data)
    *states, covariance = ([value for _, value in leaves([part])] for part in message.data)
    rows = (" ".join(covariance[2 + row * (row + 1) // 2 :][: row + 1]) + "\n" for row in range(6))
    return (
        f"{head}META_START\n{_kvn(message.metadata)}META_STOP\n"
        + "".join(" ".join(state) + "\n" for state in states)
        + f"COVARIANCE_START\nEPOCH = {covariance[0]}\nCOV_REF_FRAME = {covariance[1]}\n"
        + f"{''.join(rows)}COVARIANCE_STOP\n"
    )


def leaves(tree: Tree) -> Iterator[tuple[str, str]]:
    for name, content in tree:
        yield from [(name, content)] if isinstance(content, str) else leaves(content)


def _kvn(tree: Tree) -> str:
    return "".join(f"{key} = {_one_line(value)}\n" for key, value in leaves(tree))


def _xml(tree: Tree) -> str:
    def element(name: str, content: str | Tree) -> str:
        if not isinstance(content, str):
            return f"<{name}>{_xml(content)}</{name}>\n"
        text, parameter = escape(_one_line(content)), name.partition("USER_DEFINED_")[2]
        if parameter:
            return f'<USER_DEFINED parameter="{parameter}">{text}</USER_DEFINED>'
        return f"<{name}>{text}</{name}>"

    return "".join(element(*item) for item in tree)


def _header(created: datetime) -> Tree:
    return [("CREATION_DATE", _time(created)), ("ORIGINATOR", "SKYLEDGER")]


def _metadata(track: TrackState, frame: str, designator: str = "") -> Tree:
    """A message with no catalog number has the track's id as its OBJECT_ID, so that it loads as the same track."""
    names = ("OBJECT_NAME", track.name or track.track_id), ("OBJECT_ID", designator or track.track_id)
    return [*names, ("CENTER_NAME", "EARTH"), ("REF_FRAME", frame), ("TIME_SYSTEM", "UTC")]


def _areas(track: TrackState) -> Tree:
    """Only each coefficient times area over mass is known, so the mass and the coefficients are one."""
    areas = ("SOLAR_RAD", track.radiation_m2_kg), ("DRAG", track.drag_m2_kg)
    return [
        ("MASS", "1.0"),
        *(pair for name, area in areas for pair in ((f"{name}_AREA", f"{area:.9f}"), (f"{name}_COEFF", "1.0"))),
    ]


def _state(time: datetime, state: Sequence[float]) -> Tree:
    return [("EPOCH", _time(time)), *((axis, f"{value:.9f}") for axis, value in zip(AXES, state, strict=True))]


def _covariance(covariance: Covariance) -> Tree:
    lower = (f"{covariance.matrix[row][column]:.15e}" for row in range(6) for column in range(row + 1))
    return [("COV_REF_FRAME", covariance.frame), *zip(COVARIANCE_KEYS, lower, strict=True)]


def _time(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S.%f}"


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _exponential(value: float) -> str:
    """A TLE's five digits after an implied point, and one of exponent."""
    if abs(value) < 1e-10:
        return " 00000+0"
    digits, _, exponent = f"{min(abs(value), 1e8):.4e}".partition("e")
    return f"{'-' if math.copysign(1, value) < 0 else ' '}{digits.replace('.', '')}{int(exponent) + 1:+d}"
