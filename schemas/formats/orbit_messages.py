"""Catalog entries from CCSDS orbit messages: OMM (also as providers' JSON and CSV), OPM and OEM."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from ..commands import CatalogEntry
from ..errors import InputError, explain
from .ccsds import keywords_of
from .values import international_designator, parse_number, parse_time

AXES = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
COVARIANCE_KEYS = [f"C{AXES[row]}_{AXES[column]}" for row in range(6) for column in range(row + 1)]
MEAN_ELEMENT_KEYS = {
    "mean_motion_rev_day": "MEAN_MOTION",
    "eccentricity": "ECCENTRICITY",
    "inclination_deg": "INCLINATION",
    "raan_deg": "RA_OF_ASC_NODE",
    "argument_of_perigee_deg": "ARG_OF_PERICENTER",
    "mean_anomaly_deg": "MEAN_ANOMALY",
}
_FRAMES = {"GCRF": "GCRF", "ICRF": "GCRF", "EME2000": "EME2000", "J2000": "EME2000", "ITRF": "ITRF"}
_FRAMES |= {"TEME": "TEME", "TOD": "TOD", "MOD": "MOD", "RTN": "RTN", "RSW": "RTN", "RIC": "RTN", "UVW": "RTN"}

Fields = Mapping[str, str]


class _Block(NamedTuple):
    """One object's keywords. Each EPOCH starts a dated part, which in an OEM is a state or a covariance."""

    line: int
    fields: dict[str, str]
    dated: list[dict[str, str]]


def read_orbit_messages(text: str) -> Iterator[tuple[int, CatalogEntry | InputError]]:
    for block in _blocks(text):
        try:
            yield block.line, entry_from(block.fields | _best_known(block))
        except InputError as error:
            yield block.line, error


def entry_from(fields: Fields) -> CatalogEntry:
    if (centre := fields.get("CENTER_NAME", "EARTH").upper()) != "EARTH":
        raise InputError(f"the orbit is about {centre}, and we keep only the Earth's. Leave it out.")
    names = "USER_DEFINED_TRACK_ID", "NORAD_CAT_ID", "OBJECT_ID", "OBJECT_NAME"
    track_id = next((fields[name] for name in names if fields.get(name, "UNKNOWN").upper() != "UNKNOWN"), None)
    if track_id is None:
        raise InputError("the orbit names no object. Give it a NORAD_CAT_ID or an OBJECT_ID.")
    epoch = parse_time(_required(fields, "EPOCH"), fields.get("TIME_SYSTEM", "UTC").upper())
    kind, orbit = (
        ("elements", _mean_elements(fields))
        if "MEAN_ANOMALY" in fields and "X" not in fields
        else ("state", _state(fields))
    )
    entry = {
        "type": "catalog_entry",
        "track_id": re.sub(r"^(\d+)\.0+$", r"\1", track_id),  # a spreadsheet may add the point
        "name": fields.get("OBJECT_NAME", ""),
        "international_designator": international_designator(fields.get("OBJECT_ID", "")),
        kind: {"epoch": epoch, **orbit},
    }
    try:
        return msgspec.convert(entry, CatalogEntry)
    except msgspec.ValidationError as error:
        raise InputError(f"the orbit of {track_id:.40} is impossible ({explain(error)}). Correct it.") from None


def _blocks(text: str) -> Iterator[_Block]:
    block, created, numbers = _Block(1, {}, []), "", list[str]()
    for line, key, value in keywords_of(text):
        if re.fullmatch(r"CCSDS_..._VERS|SEGMENT", key) or (not key and value.upper() == "META_START"):
            if block.dated or "OBJECT_NAME" in block.fields:
                yield block
            block = _Block(line, {"CREATION_DATE": created}, [])
        elif key == "CREATION_DATE":
            created = block.fields[key] = value
        elif key == "EPOCH":
            block.dated.append({key: value})
            numbers = []
        elif key and value:
            (block.dated[-1] if block.dated else block.fields)[key] = value
        elif not key and ":" in value:  # a line of an ephemeris
            block.dated.append(dict(zip(("EPOCH", *AXES), value.split(), strict=False)))
        elif not key and block.dated and not value[0].isalpha():  # a row of its covariance
            numbers += value.split()
            block.dated[-1] |= dict(zip(COVARIANCE_KEYS, numbers, strict=False))
    if block.dated or "OBJECT_NAME" in block.fields:
        yield block


def _best_known(block: _Block) -> dict[str, str]:
    """Of an ephemeris: the state nearest the time it was made, among those with a covariance if any has one."""
    if len(block.dated) < 2:
        return block.dated[0] if block.dated else {}
    by_time: dict[Any, dict[str, str]] = {}
    for part in block.dated:
        by_time.setdefault(parse_time(part["EPOCH"]), {}).update(part)
    created = parse_time(block.fields["CREATION_DATE"]) if block.fields.get("CREATION_DATE") else max(by_time)
    return by_time[
        min(by_time, key=lambda time: ("X" not in by_time[time], "CX_X" not in by_time[time], abs(time - created)))
    ]


def _mean_elements(fields: Fields) -> dict[str, Any]:
    theory = fields.get("MEAN_ELEMENT_THEORY", "SGP4").upper()
    if theory not in ("SGP4", "SGP/SGP4", "SGP", "TLE") or fields.get("EPHEMERIS_TYPE") == "4":
        raise InputError(
            f"the elements are of the theory {theory}, or of SGP4-XP, which we do not use. "
            "Give SGP4 elements, or an OPM."
        )
    elements = {name: _number(fields, key) for name, key in MEAN_ELEMENT_KEYS.items()}
    return elements | {"bstar_per_earth_radius": _number(fields, "BSTAR") if "BSTAR" in fields else 0.0}


def _state(fields: Fields) -> dict[str, Any]:
    numbers, frame = [_number(fields, axis) for axis in AXES], _required(fields, "REF_FRAME")
    state: dict[str, Any] = {"position_km": numbers[:3], "velocity_km_s": numbers[3:], "frame": _frame(frame)}
    if "CX_X" in fields:
        lower = [_number(fields, key) for key in COVARIANCE_KEYS]
        state["covariance_km_km_s"] = [
            [lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(6)] for i in range(6)
        ]
        state["covariance_frame"] = _frame(fields.get("COV_REF_FRAME", frame))
    for name, force in (("drag_m2_kg", "DRAG"), ("radiation_m2_kg", "SOLAR_RAD")):
        if {"MASS", f"{force}_AREA", f"{force}_COEFF"} <= fields.keys() and _number(fields, "MASS") > 0:
            state[name] = _number(fields, f"{force}_AREA") * _number(fields, f"{force}_COEFF") / _number(fields, "MASS")
    return state


def _frame(name: str) -> str:
    frame = _FRAMES.get(re.sub(r"^(I[TC]RF)[-_\d]*$", r"\1", name.upper()))
    if frame is None:
        raise InputError(f"the frame {name:.20} is not one that we use. Give one of {', '.join(_FRAMES)}.")
    return frame


def _required(fields: Fields, key: str) -> str:
    if key not in fields:
        raise InputError(f"the orbit has no {key}. Add it.")
    return fields[key]


def _number(fields: Fields, key: str) -> float:
    return parse_number(_required(fields, key), key)
